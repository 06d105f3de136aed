import base64
import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
import torch
from watching import DoubleWell, decay, fit

import lightning_gamedyn as gd
from lightning_gamedyn.callbacks import EquilibriumProximity, MetricsCSV, Report, Snapshots, Wasserstein
from lightning_gamedyn.errors import InputError, SolverError
from lightning_gamedyn.report import summary_lines, write_report
from lightning_gamedyn.report.page import page
from lightning_gamedyn.solution import Check

MARKUP = "</script><script>document.title = 'ran'</script><img id=planted src=x> {{ 7 * 7 }} $x$"

# Drives the report in a frame, so that the report's own content policy stays in force.
DRIVER = """<!doctype html><iframe src="report.html" width="1000" height="900"></iframe><pre id="out"></pre>
<script>
window.onload = () => {
  const page = frames[0].document;
  const set = (id, change) => {
    Object.assign(page.getElementById(id), change).dispatchEvent(new Event("input"));
    const canvas = page.getElementById("law");
    const copy = new OffscreenCanvas(canvas.width, canvas.height).getContext("2d");
    copy.drawImage(canvas, 0, 0);
    const { data } = copy.getImageData(0, 0, canvas.width, canvas.height);
    const orange = [], red = [];
    for (let i = 0; i < data.length; i += 4) {
      const [r, g, b, alpha] = data.subarray(i, i + 4);
      if (alpha > 100 && r > 200 && b < 60) (g > 100 ? orange : red).push((i / 4) % canvas.width);
    }
    const mean = (xs) => xs.reduce((a, b) => a + b, 0) / xs.length;
    const [now, marginal] = [".now", ".marginal span"].map((name) => page.querySelector(name).textContent);
    return { now, marginal, orange: mean(orange), red: mean(red), area: orange.length };
  };
  out.textContent = JSON.stringify({
    start: set("time", { value: 0 }),
    end: set("time", { value: 1000 }),
    zoomed: set("zoom", { checked: true }),
    text: page.body.innerText,
    title: page.title,
    planted: page.querySelectorAll("#planted").length,
    broken: [...page.images].filter((image) => !image.naturalWidth).length,
  });
};
</script>"""


def text_of(source):
    source = re.sub(r"<(script|style)\b.*?</\1>", "", source, flags=re.S)
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", source)).split())


def data_of(source):
    return json.loads(re.search(r'type="application/json">(.*?)</script>', source, re.S)[1])


def browse(folder):
    browser = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if browser is None:
        pytest.skip("no Chromium on PATH")
    (folder / "driver.html").write_text(DRIVER)
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update"]
    flags += ["--allow-file-access-from-files", "--enable-logging=stderr"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *flags, f"--user-data-dir={folder / 'profile'}", "--dump-dom"]
    done = subprocess.run([*command, (folder / "driver.html").as_uri()], capture_output=True, timeout=120)
    assert b":CONSOLE" not in done.stderr
    return json.loads(html.unescape(re.search(r'<pre id="out">(.*?)</pre>', done.stdout.decode(), re.S)[1]))


@pytest.fixture(scope="module")
def wells(tmp_path_factory):
    folder, table = tmp_path_factory.mktemp("wells"), MetricsCSV()
    model = gd.GameDynamics(DoubleWell(sigma=0.05), gd.initial.Uniform(-0.5, 1.5), 0.5)
    observers = [Wasserstein([0.25], points=200), EquilibriumProximity(), Snapshots([0]), Report()]
    fit(model, [*observers, table], folder)
    return folder, model.solution, table.rows


def test_the_page_is_written_again_without_the_users_class(wells, tmp_path):
    folder = shutil.copytree(wells[0], tmp_path / wells[0].name)
    first = (folder / "report.html").read_text()
    (folder / "report.html").unlink()
    assert gd.load(folder).game is None
    again = write_report(folder).read_text()
    assert (text_of(again), data_of(again)) == (text_of(first), data_of(first))
    assert "can be trusted, in its draws and in its density" in again
    assert "solved on a grid (method grid)" in again
    # A quarter of the start lies left of the watershed at 0.
    attracts = dict(re.findall(r"E\d (-?[01]) \w+ \w+ [\d.]+% ([\d.]+)%", text_of(again)))
    assert {point: float(share) for point, share in attracts.items()} == pytest.approx(
        {"-1": 25, "0": 0, "1": 75}, abs=3
    )


def test_the_page_needs_nothing_but_itself(wells):
    source = (wells[0] / "report.html").read_text()
    targets = re.findall(r"""\b(?:src|href)=["']?([^"'\s>]{0,10})""", source)
    assert targets and set(targets) == {"data:image"}
    assert not re.search(r"https?://|url\(|@import", source)


def test_the_closing_lines_say_where_how_close_and_where_to_look(wells):
    folder, solution, rows = wells
    text = "\n".join(summary_lines(solution, rows, folder))
    assert f"{rows[-1]['equilibrium/share_2']:.1%} is nearest E2, the stable Nash equilibrium at 1" in text
    assert float(re.search(r"at 1, which attracts ([\d.]+)%", text)[1]) == pytest.approx(75, abs=2)
    assert f"{rows[-1]['w2/exact']:.3g} (W2, " in text
    assert f"chance alone gives {rows[-1]['w2/floor']:.3g}" in text
    assert (text.count("W2"), text.count("SDE"), text.count("change with time")) == (1, 1, 0)
    assert "draws come from the map alone" in text and "(method grid)" in text
    assert str(folder / "snapshots") in text and str(folder / "report.html") in text
    assert "can be trusted, in its draws" in "\n".join(summary_lines(solution, [], folder / "absent"))


@pytest.mark.parametrize("own_class", [False, True])
def test_a_run_with_no_callbacks_gets_an_honest_page(own_class, tmp_path):
    model = gd.GameDynamics(DoubleWell(), gd.initial.Normal(0, 1), 0.05) if own_class else decay(0.05)
    fit(model, [], tmp_path)
    text = text_of(write_report(tmp_path).read_text())
    assert "can be trusted, in its draws and in its density" in text and "finds no gross error" in text
    assert ("are not known" if own_class else "E1 (1, 1) stable yes 100.0% 100.0%") in text


def test_an_unfinished_run_says_so(tmp_path):
    fit(decay(), [Report()], tmp_path, max_steps=1)
    assert "The fit is unfinished" in (tmp_path / "report.html").read_text()


@pytest.mark.filterwarnings("ignore::lightning_gamedyn.errors.AccuracyWarning")
def test_a_failed_fit_leaves_a_page_with_the_cause(tmp_path):
    class Breaking(DoubleWell):
        def payoffs(self, x, t):
            return super().payoffs(x, t) * (torch.nan if t > 0.1 else 1)

    model = gd.GameDynamics(Breaking(), gd.initial.Normal(0, 1), 1.0)
    with pytest.raises(SolverError):
        fit(model, [Report(), Snapshots()], tmp_path)
    text = text_of((tmp_path / "report.html").read_text())
    assert "Do not trust this run" in text
    assert " ".join(model.solution.failure.split()) in text
    assert (tmp_path / "snapshots" / "law_overview.png").exists()


def test_a_folder_with_no_run_is_refused(tmp_path):
    with pytest.raises(InputError, match="last.ckpt"):
        write_report(tmp_path)


def test_the_slider_moves_the_law_and_users_text_stays_text(tmp_path):
    class Labelled(gd.games.Quadratic):
        def describe(self):
            return [MARKUP]

    game = Labelled([[-1, 0], [0, -1]], offset=1.0, sigma=0.1)
    model = gd.GameDynamics(game, gd.initial.Normal(3.0, 0.2), 1.0)
    rows = fit(model, [Wasserstein([0], paths=500)], tmp_path).having("w2/exact")
    solution = model.solution.with_check(Check("own", "failed", None, 1.0, MARKUP))
    source = page(solution, rows, {}, tmp_path / "<b id=planted>")
    (tmp_path / "report.html").write_text(source)
    seen = browse(tmp_path)
    assert (seen["start"]["now"], seen["end"]["now"]) == ("t = 0", "t = 1")
    assert float(re.match(r"median ([\d.]+)", seen["end"]["marginal"])[1]) == pytest.approx(1.736, abs=0.01)
    # On the canvas too, the law's distance from the equilibrium shrinks by a factor of e.
    gaps = [seen[stop]["orange"] - seen[stop]["red"] for stop in ("start", "end")]
    assert gaps[1] / gaps[0] == pytest.approx(0.368, abs=0.04)
    assert seen["zoomed"]["area"] > 2 * seen["end"]["area"]
    assert seen["text"].count(MARKUP) == 2
    assert (seen["title"], seen["planted"], seen["broken"]) == ("<b id=planted>: game dynamics", 0, 0)


def test_a_game_of_one_strategy_is_drawn_as_a_histogram(wells, tmp_path):
    shutil.copy(wells[0] / "report.html", tmp_path)
    seen = browse(tmp_path)
    assert min(seen["start"]["area"], seen["end"]["area"]) > 10_000
    assert seen["broken"] == 0


def test_a_doubtful_density_heads_the_page_and_the_closing_lines(wells):
    folder, solution, rows = wells
    lumpy = solution.with_check(Check("lumpy_start", "caution", None, 0.5, "It is lumpy.", "density"))
    headline = "This run's draws can be trusted, but its density cannot"
    assert f"{headline}.\n  It is lumpy." in "\n".join(summary_lines(lumpy, rows, folder))
    assert f"{headline} It is lumpy." in text_of(page(lumpy, rows, {}, folder))


def test_equilibria_that_move_are_named_for_one_time_and_in_plain_figures(tmp_path):
    game = gd.games.Formula(["-(x1 - 20000 - 1000 * t)^2 / 2"], sigma=100.0)
    model = gd.GameDynamics(game, gd.initial.Normal(27000, 1000), 0.1)
    rows = fit(model, [EquilibriumProximity([0])], tmp_path).rows
    text = "\n".join(summary_lines(model.solution, rows, tmp_path))
    assert "equilibrium at 20100" in text and "hold at t = 0.1 only" in text
    assert re.search(r"nearest rest point is 62\d0\n", text)


def test_a_long_tail_does_not_cost_the_median_its_digits(wells, tmp_path, monkeypatch):
    # The quantiles of a Pareto law: the median is 1.7 * 2^(3/2) = 4.81, and 95% lies below 152.
    draws = 1.7 * torch.linspace(1e-4, 1, 10_000, dtype=torch.float64)[:, None] ** -1.5
    monkeypatch.setattr("lightning_gamedyn.flow.cloud.Cloud.at", lambda self, t: draws)
    assert "median is 4.8; 5% to 95% runs from 1.8 to 150." in summary_lines(wells[1], [], tmp_path)[0]


def test_the_pages_bins_end_at_the_walls(tmp_path):
    game = gd.games.Formula(["-x1^2"], sigma=0.1, lower=0, upper=1)
    fit(gd.GameDynamics(game, gd.initial.Uniform(0, 1), 0.01), [], tmp_path)
    start = data_of(write_report(tmp_path).read_text())["frames"][0]
    bins = np.frombuffer(base64.b64decode(start["bins"]), "<u2")
    assert (start["low"], start["high"]) == ([0], [1])
    assert bins == pytest.approx(bins.mean(), rel=0.3)
