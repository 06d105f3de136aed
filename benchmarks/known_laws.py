"""Games whose density is hard to fit, and known in closed form."""

import math
from functools import partial

import torch
from scipy.stats import multivariate_normal
from torch import Tensor

from benchmarks.cases import Case, Start

_LINKS, _BEND, _CHAIN_SIGMA = 4, 1.2, 0.5
_PULL, _TWIST, _RING_SIGMA = 0.5, 0.3, 0.8
_MARGINS, _COURNOT_SIGMA = (9.0, 9.0, 8.0, 6.0, 4.0), 0.6  # each firm's highest price, less its cost


def chains(count: int) -> Case:
    """Chains of four players. Each lies about ``bend t sin(2 x)`` of the one before, with spread ``1 - t/2``.

    The drift is the velocity of that motion, plus σ²/2 times the law's score, which cancels the noise.
    """
    params, payoffs = {"spread": "1 - t/2"}, []
    for i in range(1, _LINKS * count + 1):
        params[f"carry{i}"], params[f"gap{i}"] = "0", f"x{i}"
        if i % _LINKS != 1:
            angle, speed = f"2*x{i - 1}", f"carry{i - 1} - gap{i - 1}/(2*spread)"
            params[f"carry{i}"] = f"{_BEND}*(sin({angle}) + 2*t*cos({angle})*({speed}))"
            params[f"gap{i}"] = f"x{i} - {_BEND}*t*sin({angle})"
        squares = f"gap{i}^2" + (f" + gap{i + 1}^2" if i % _LINKS else "")
        payoffs.append(f"carry{i}*x{i} - gap{i}^2/(4*spread) - ({squares})*({_CHAIN_SIGMA}/spread)^2/4")
    game = "Formula", {"payoffs": payoffs, "params": params}
    name, start = f"{count} bent chains", Start(0.0, 1.0)
    return Case(name, len(payoffs), _chain_drift, _CHAIN_SIGMA, start, 1.0, game, exact=_chain_law, step=0.01)


def _chain_gaps(x: Tensor, t: float) -> Tensor:
    """Take and return ``(chains, links, n)`` values."""
    return torch.cat([x[:, :1], x[:, 1:] - _BEND * t * (2 * x[:, :-1]).sin()], dim=1)


def _chain_drift(x: Tensor, t: float) -> Tensor:
    x, spread = x.unflatten(0, (-1, _LINKS)), 1 - t / 2
    gaps, slopes = _chain_gaps(x, t), 2 * _BEND * t * (2 * x[:, :-1]).cos()
    velocity, score = gaps / (-2 * spread), gaps / -(spread**2)
    score[:, :-1] -= slopes * score[:, 1:]
    for i in range(1, _LINKS):
        velocity[:, i] += _BEND * (2 * x[:, i - 1]).sin() + slopes[:, i - 1] * velocity[:, i - 1]
    return (velocity + _CHAIN_SIGMA**2 / 2 * score).flatten(0, 1)


def _chain_law(x: Tensor) -> Tensor:
    gaps = _chain_gaps(x.unflatten(0, (-1, _LINKS)), 1.0)
    return torch.distributions.Normal(0.0, 0.5).log_prob(gaps).sum((0, 1))


def conformists(players: int) -> Case:
    """A ring of players who like ±1, and to match their neighbours. They rest at Gibbs's law.

    A twist turns play along the level sets of the potential, so that the drift does not give the law away.
    """
    params, payoffs = {}, []
    for i in range(players):
        before, own, after = ((i + shift) % players + 1 for shift in (-1, 0, 1))
        near = f"{_PULL}*(x{before} + x{after})"
        params[f"slope{own}"] = f"{near} + {1 - 2 * _PULL}*x{own} - x{own}^3"
        twist = f"{_TWIST}*(slope{after} - slope{before})"
        payoffs.append(f"x{own}*({near} + {twist}) + {0.5 - _PULL}*x{own}^2 - x{own}^4/4")
    game, start = ("Formula", {"payoffs": payoffs, "params": params}), Start(0.0, 0.8)
    name, exact = f"{players} conformists", partial(_ring_law, players)
    return Case(name, players, _ring_drift, _RING_SIGMA, start, 18.0, game, exact=exact, step=0.04)


def _ring_drift(x: Tensor, t: float) -> Tensor:
    slope = _PULL * (x.roll(1, 0) + x.roll(-1, 0)) + x * (1 - 2 * _PULL - x * x)
    return slope + _TWIST * (slope.roll(-1, 0) - slope.roll(1, 0))


def _ring_law(players: int, x: Tensor) -> Tensor:
    def energy(own: Tensor, rival: Tensor) -> Tensor:
        return (own * (2 * _PULL * rival + (1 - 2 * _PULL) * own) - own**4 / 2) / _RING_SIGMA**2

    # The integral around the ring is the trace of a power of one link's kernel.
    nodes = torch.arange(-200, 201, dtype=torch.float64) / 50
    total = (energy(nodes[:, None], nodes).exp() / 50).matrix_power(players).trace()
    return energy(x, x.roll(1, 0)).sum(0) - total.log()


def cournot() -> Case:
    """Five firms with linear demand, of which the dearest two are held at zero output.

    They rest at the normal law of the game without walls, cut off at the walls.
    """
    formula = {"payoffs": "x*(margin - sum(x))", "players": len(_MARGINS), "params": {"margin": _MARGINS}}
    game, name = ("Formula", formula | {"lower": 0.0}), "Cournot with a wall"
    known = {"exact": _cournot_law, "step": 0.005, "walled": True}
    return Case(name, len(_MARGINS), _cournot_drift, _COURNOT_SIGMA, Start(), 10.0, game, **known)


def _cournot_drift(x: Tensor, t: float) -> Tensor:
    return x.new_tensor(_MARGINS)[:, None] - x - x.sum(0)


def _cournot_law(x: Tensor) -> Tensor:
    inverse = (torch.eye(len(x), dtype=torch.float64) + 1).inverse()
    mean, covariance = (
        (inverse @ inverse.new_tensor(_MARGINS)).numpy(),
        _COURNOT_SIGMA**2 / 2 * inverse.numpy(),
    )
    inside = multivariate_normal.cdf(mean, cov=covariance, maxpts=10**6, abseps=0, releps=1e-5)
    return torch.from_numpy(multivariate_normal(mean, covariance).logpdf(x.T.numpy())) - math.log(inside)
