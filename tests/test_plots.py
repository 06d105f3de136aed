from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from matplotlib.colors import to_rgb

from lightning_gamedyn.plots import charts, style
from lightning_gamedyn.plots.scenes import Scene, scenes_figure
from lightning_gamedyn.plots.trajectories import trajectories_figure
from lightning_gamedyn.plots.view import Marks, View

RANDOM = np.random.default_rng(0)
CLOUDS = RANDOM.random((2, 500, 3))


def no_marks(dim):
    return Marks(np.empty((0, dim)), [])


def view_of(clouds, marks=(), names="abc"):
    dim = clouds[0].shape[1]
    return View.around(names[:dim], np.full((2, dim), np.inf), clouds, np.reshape(marks, (-1, dim)))


def test_each_cloud_has_its_colour_and_the_axes_their_names():
    mapped, simulated = CLOUDS[0, :, :2], CLOUDS[1, :, :2] + 2
    view = view_of([mapped, simulated], names=["$\\nonsense{$", "价格"])
    figure = scenes_figure([Scene(0.5, mapped, simulated, Marks(np.ones((1, 2)), ["stable"]))], view)
    (axes,) = figure.axes
    for point, colour in zip(
        axes.collections[0].get_offsets(), axes.collections[0].get_facecolors(), strict=True
    ):
        assert tuple(colour[:3]) == to_rgb(style.SDE if point[0] > 1.5 else style.MAP)
    assert [(line.get_color(), *line.get_xydata()[0]) for line in axes.lines] == [(style.EQUILIBRIUM, 1, 1)]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("$\\nonsense{$", "价格")
    assert style.render(figure).startswith(b"\x89PNG")


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_all_panels_share_their_limits(dim):
    clouds = [CLOUDS[0, :, :dim] * (1 + t) for t in range(20)]
    scenes = [Scene(t, cloud, cloud, no_marks(dim)) for t, cloud in enumerate(clouds)]
    panels = scenes_figure(scenes, view_of(clouds)).axes
    assert (len(panels), panels[0].get_title(), panels[-1].get_title()) == (12, "t = 0", "t = 19")
    assert len({panel.get_xlim() for panel in panels}) == 1
    assert (panels[0].name == "3d") == (dim == 3)


def test_stragglers_and_far_rest_points_do_not_stretch_the_view():
    cloud = np.concatenate([CLOUDS[0, :, :1], [[1e30], [np.nan]]])
    view = view_of([cloud], marks=[-0.5, 1000.0])
    assert -0.7 < view.low[0] < -0.5
    assert 1 < view.high[0] < 1.2


@pytest.mark.parametrize("value", [0.0, 1e-9, -1e9, np.nan])
def test_a_single_point_or_nothing_at_all_still_has_a_view(value):
    view = view_of([np.full((5, 2), value)])
    assert (view.low < np.nan_to_num(value)).all()
    assert (view.high > np.nan_to_num(value)).all()


def test_only_points_with_a_density_are_shaded():
    paths = CLOUDS[0, :6, :2].reshape(3, 2, 2)
    log_density = np.log([[np.nan, np.nan], [10, 100], [np.nan, 1000]])
    arguments = (view_of(list(paths)), no_marks(2))
    figure = trajectories_figure(np.arange(3.0), paths, paths, log_density, *arguments)
    assert figure.axes[1].collections[0].get_array().tolist() == pytest.approx([1, 2, 3])
    assert not figure.axes[0].collections


def test_a_flat_law_between_walls_has_a_flat_histogram():
    cloud = np.linspace(0, 1, 6000)[:, None]
    view = View.around(["effort"], np.array([[0.0], [1.0]]), [cloud], np.empty((0, 1)))
    (axes,) = scenes_figure([Scene(0, cloud, cloud, no_marks(1))], view).axes
    assert axes.patches[0].get_data().values == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("count", [1, 2, 6, 8])
def test_the_labels_of_a_cube_lie_inside_the_picture(count):
    scenes = [Scene(t, *CLOUDS, no_marks(3)) for t in range(count)]
    view = view_of(CLOUDS, names=["p1", "ads", "p2"])
    figure = scenes_figure(scenes, view)
    style.render(figure)
    assert min(axes.zaxis.label.get_window_extent().x0 for axes in figure.axes) > 0


@pytest.mark.parametrize(("size", "origin"), [(1, 0), (5e-4, -4e-4), (9e5, -9e5), (1e-9, 0), (0.01, 1000)])
def test_the_margins_hold_the_labels_in_any_units(size, origin):
    clouds = CLOUDS[..., :2] * size + origin
    scenes = [Scene(t, *clouds, no_marks(2)) for t in range(2)]
    figure = scenes_figure(scenes, view_of(clouds), "A note. " * 20)
    style.render(figure)
    boxes = [part.get_tightbbox() for part in (*figure.axes, *figure.legends, *figure.texts)]
    for index, box in enumerate(boxes):
        assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max)
        assert box.count_overlaps(boxes[:index]) == 0


@pytest.mark.parametrize(("size", "origin"), [(1, 0), (1e-9, 0), (3e12, -1e12), (0.01, 1e6)])
def test_a_charts_line_fills_its_axes_in_any_units(size, origin):
    (axes,) = charts.lines_chart({"title": {"x": ([0, 1], [origin, origin + size])}}).axes
    assert axes.lines[0].get_xydata().tolist() == [[0, origin], [1, origin + size]]
    assert (np.array(axes.get_ylim()) - origin) / size == pytest.approx([0, 1], abs=0.1)


@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.text(), st.lists(st.floats(width=32), min_size=1, max_size=4))
@example("\0$\\nonsense{$", [np.nan, np.inf])
@example("价格", [-3e38, 3e38])
def test_any_names_and_values_give_a_sound_chart(name, values):
    series = range(len(values)), values
    for figure, label in (
        (charts.lines_chart({"title": {f"_<b>&{name}": series}}), "_<b>&"),
        (charts.comparison_chart({"title": (series, series)}), "map against SDE"),
    ):
        svg = ElementTree.fromstring(style.render(figure, "svg"))
        assert any(text.startswith(label) for text in svg.itertext())
        assert not any(word in part.get("d", "") for part in svg.iter() for word in ("nan", "inf"))
