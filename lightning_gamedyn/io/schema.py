"""What a checkpoint holds, key by key. Every key and tag is a literal here, so no rename changes a file.

A released format never changes. To store something else, raise ``FORMAT`` and add a step to ``migration``.
"""

from dataclasses import replace

import torch
from torch import nn

from lightning_gamedyn import initial
from lightning_gamedyn.dynamics import SDE, Box, Diffusion
from lightning_gamedyn.dynamics.diffusion import ConstantNoise, UnknownNoise
from lightning_gamedyn.dynamics.simplex import Simplex
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.flow import BaseDistribution, Segment
from lightning_gamedyn.flow.frame import Frame
from lightning_gamedyn.flow.mixture import MixtureBase
from lightning_gamedyn.flow.network import MLP, Network, NetworkSegment
from lightning_gamedyn.flow.path import DenseOutput, MapPath
from lightning_gamedyn.flow.ridges import Ridges, RidgeSegment
from lightning_gamedyn.flow.starts import base_of
from lightning_gamedyn.games import Game
from lightning_gamedyn.games.traced_game import TracedGame
from lightning_gamedyn.io.density_schema import read_densities, write_densities
from lightning_gamedyn.io.record import Data, Device, OneOf, Record, moved
from lightning_gamedyn.solution import Check, Rest, Solution, StandIn
from lightning_gamedyn.solver.state import State
from lightning_gamedyn.solver.statistics import Statistics

FORMAT = 3

# The solution

BOX = Record(Box, "names lower upper")
SIMPLEX = Record(Simplex, "names lower upper actions sizes contrasts")
DOMAIN = OneOf(box=BOX, simplex=SIMPLEX)
CHECK = Record(Check, "kind status value t message about")
NOISE = OneOf(constant=Record(ConstantNoise, "sigma correlation"), formula=Record(UnknownNoise, "noisy"))
SOLUTION = Record(Solution, "description t_goal tolerance seed double failure accumulated_error")


def write_solution(solution: Solution, game: Game) -> Data:
    traced, noise = solution.stand_in.traced, solution.diffusion
    return SOLUTION.write(solution) | {
        "format": FORMAT,
        "game": game.spec(),
        "traced_game": traced and traced.traced,
        "t_rest": solution.t_rest,
        "initial": solution.initial.spec(),
        "domain": DOMAIN.write(solution.domain),
        "diffusion": NOISE.write(noise if isinstance(noise, ConstantNoise) else UnknownNoise(noise.noisy)),
        "checks": [CHECK.write(check) for check in solution.checks.values()],
        "map": _write_map(solution.path),
        "densities": write_densities(solution.densities),
        "own_maps": [_write_own_map(*entry) for entry in solution.densities.maps.items()],
    }


def read_solution(data: Data, game: Game | None, field: nn.Module | None, device: Device) -> Solution:
    start = initial.rebuild(data["initial"])
    domain = DOMAIN.read(data["domain"])
    traced = TracedGame(data["traced_game"]) if game is None and data["traced_game"] else None
    base = base_of(start, domain)
    path = replace(_read_map(data["map"], base, field, device), weak_since=data["solver"]["weak_since"])
    records, densities = tuple(map(CHECK.read, data["checks"])), read_densities(data["densities"], path)
    densities.maps.update({entry["t"]: _read_own_map(entry, path) for entry in data["own_maps"]})
    return SOLUTION.read(
        data,
        domain=domain,
        diffusion=_read_noise(data["diffusion"], game or traced),
        game=game,
        stand_in=StandIn(game, base, data["t_goal"], traced),
        initial=start,
        path=path,
        records=records,
        densities=densities,
        rest=_read_rest(data["t_rest"], records),
    )


def _read_rest(took: float | None, records: tuple[Check, ...]) -> Rest | None:
    if took is None:
        return None
    (check,) = (check for check in records if check.kind == "rest")
    return Rest(took, check.value or 0.0, check.message if check.status == "failed" else None)


def _read_noise(data: Data, game: Game | None) -> Diffusion:
    if data["kind"] == "formula" and game is not None:
        return SDE.of(game).diffusion  # the formulas are among its arguments
    return NOISE.read(data)


# The map

FRAME = Record(Frame, "centre scale whitening lower upper")
RIDGES = Record(Ridges, "knots knot_widths normals offsets widths")
MIXTURE_BASE = Record(MixtureBase, "anchors width std means roots log_weights blocks")


def _write_map(path: MapPath) -> Data:
    network = None
    if path.network:
        weights = {name: moved(value, "cpu") for name, value in path.network.module.state_dict().items()}
        network = {"mlp": path.network.mlp, "weights": weights}
    tracks = [_write_track(track) for track in path.chain]
    return {"tau": path.tau, "blur": path.blur.cpu(), "network": network, "tracks": tracks}


def _read_map(data: Data, start: BaseDistribution, field: nn.Module | None, device: Device) -> MapPath:
    network = data["network"] and _read_network(data["network"], field, start.domain.dim).to(device)
    tracks = tuple(_read_track(track, network, device) for track in data["tracks"])
    return MapPath(start.to(device), float(data["tau"]), data["blur"].cpu(), tracks, network)


def _write_own_map(t: float, path: MapPath | None) -> Data:
    base = MIXTURE_BASE.write(path.start) if path and isinstance(path.start, MixtureBase) else None
    return {"t": t, "base": base, "map": path and _write_map(replace(path, network=None))}


def _read_own_map(data: Data, fitted: MapPath) -> MapPath | None:
    if (stored := data["map"]) is None:
        return None
    base = data["base"] and MIXTURE_BASE.read(data["base"], fitted.device, domain=fitted.start.domain)
    tracks = tuple(_read_track(track, fitted.network, fitted.device) for track in stored["tracks"])
    return MapPath(base or fitted.start, stored["tau"], stored["blur"].cpu(), tracks, fitted.network)


def _read_network(data: Data, field: nn.Module | None, dim: int) -> Network:
    field = MLP(data["mlp"]["width"], data["mlp"]["depth"]) if data["mlp"] else field
    if field is None:
        raise InputError(
            "This run's field is a module of your own, and a checkpoint holds its weights but no code. "
            "Build the module as you did for the fit, and pass it: load(path, field=module)."
        )
    return Network(field, dim, weights=data["weights"])


def _write_track(track: DenseOutput) -> Data:
    thetas, slopes = torch.stack(track.thetas).cpu(), torch.stack(track.slopes).cpu()
    segment = _write_segment(track.segment)
    return {"segment": segment, "times": list(track.times), "thetas": thetas, "slopes": slopes}


def _read_track(data: Data, network: Network | None, device: Device) -> DenseOutput:
    segment = _read_segment(data["segment"], network, device)
    times, thetas, slopes = data["times"], data["thetas"].to(device), data["slopes"].to(device)
    if thetas.shape != (len(times), segment.size) or slopes.shape != (len(times) - 1, 2, segment.size):
        raise ValueError("a segment's parameters have the wrong shape")
    return DenseOutput(segment, tuple(times), tuple(thetas), tuple(slopes))


def _write_segment(segment: Segment) -> Data:
    frame = FRAME.write(segment.frame)
    if isinstance(segment, RidgeSegment):
        return {"kind": "ridge", "frame": frame, "ridges": RIDGES.write(segment.ridges)}
    assert isinstance(segment, NetworkSegment)
    return {"kind": "network", "frame": frame, "steps": segment.steps, "method": segment.method}


def _read_segment(data: Data, network: Network | None, device: Device) -> Segment:
    frame = FRAME.read(data["frame"], device)
    if data["kind"] == "ridge":
        return RidgeSegment(frame, RIDGES.read(data["ridges"], device))
    if data["kind"] == "network" and network:
        return NetworkSegment(frame, network, data["steps"], data["method"])
    raise ValueError(f"a segment is of the kind {data['kind']}")


# The solver's state, which only a resume reads

STATE = Record(
    State,
    "tau blur weak_since normal dt t rate needs_segment samples drawn_at radius stiff_dt deformation "
    "deformation_rate advances mark residual first_residual accumulated_error time_error",
    statistics=Record(Statistics, "median reach extent tails error_norm"),
)
