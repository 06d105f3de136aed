"""The one driver of paths: its parts, its events, and slopes through it."""

import math

import pytest
import torch
from pretend_device import DEVICE, PretendDevice
from scipy import stats

from lightning_gamedyn.dynamics import SDE
from lightning_gamedyn.games import Formula, Quadratic
from lightning_gamedyn.simulate import Driver, Stream
from lightning_gamedyn.simulate.driver import on_grid
from lightning_gamedyn.simulate.events import Confinement, Stopping, reflection
from lightning_gamedyn.simulate.schemes import euler, heun

DECAY = SDE.of(Quadratic([[-1]], offset=0, sigma=0))
CURVED = SDE.of(Formula(["x1*x2 - x1^4", "-x2^2 - x1*x2"], ["0.3 + 0.1*x2^2", 0.4], lower=[0, None], upper=1))


def even(t, steps):
    return on_grid([t * k / steps for k in range(steps + 1)])


def seeded(device="cpu"):
    return Stream(torch.Generator(device).manual_seed(0))


@pytest.mark.parametrize(("scheme", "factor"), [(euler, 0.9), (heun, 0.905)])
def test_it_takes_its_scheme_and_its_steps(scheme, factor):
    driver = Driver(DECAY, even(1.0, 10), scheme=scheme)
    state = driver.advance(driver.start(torch.ones(1, 1, dtype=torch.float64)), until=0.35)
    assert (state.steps, state.x.item()) == (3, pytest.approx(factor**3))
    state = driver.advance(driver.advance(state, steps=2))
    assert (state.t, state.steps, state.x.item()) == (pytest.approx(1), 10, pytest.approx(factor**10))


def test_a_condition_stops_paths_at_the_times_of_the_inverse_normal_law():
    sde, h = SDE.of(Quadratic([[0]], offset=1, sigma=0.5)), 0.005
    driver = Driver(sde, even(2.0, 400), seeded(), events=[Stopping(lambda x, t: x[:, 0] >= 1)])
    state = driver.advance(driver.start(torch.zeros(20_000, 1)))
    # Looking only at the steps' ends moves the level out by Siegmund's constant.
    level = 1 + 0.5826 * 0.5 * math.sqrt(h)
    law = stats.invgauss(0.25 / level, scale=level**2 / 0.25)
    for t in (0.5, 1.0, 1.5):
        assert float((state.stopped_at < t + h / 2).double().mean()) == pytest.approx(law.cdf(t), abs=0.01)
    stopped = state.stopped_at.isfinite()
    assert (state.x[stopped] - 1.1).abs().max() <= 0.1 and (state.x[~stopped] < 1).all()


def test_an_escaping_path_is_held():
    box = Confinement(torch.tensor([-5.0]), torch.tensor([5.0]))
    ends = Driver(SDE.of(Formula(["x1^3/3"], 0)), even(1.0, 200), events=[box]).ends(
        torch.tensor([[2.0], [0.5]])
    )
    assert ends.flatten().tolist() == pytest.approx([5, 1], abs=1e-4)
    assert box.holds(ends).tolist() == [True, False]


@pytest.mark.parametrize("scheme", [euler, heun])
def test_slopes_through_walls_noise_and_a_stop_are_those_of_differences(scheme):
    def ends(x):
        events = reflection, Stopping(lambda y, t: y[:, 1] < -0.1)
        return Driver(CURVED, even(0.4, 4), seeded(), scheme, events).ends(x)

    x = torch.rand(6, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(1)) * 0.3
    assert torch.autograd.gradcheck(ends, x.requires_grad_())


def test_it_runs_where_its_points_are_and_reads_nothing():
    x = torch.full((50, 2), 0.2)

    def ends(device):
        corner = torch.ones(2, device=device)
        events = reflection, Confinement(-corner, corner), Stopping(lambda y, t: y[:, 1] < 0)
        return Driver(CURVED, even(0.4, 8), seeded(device), events=events).ends(x.to(device))

    with PretendDevice() as device:
        found = ends(DEVICE)
        assert found.device == DEVICE and device.host_reads == 0
        found = found.cpu()
    torch.testing.assert_close(found, ends("cpu"))
