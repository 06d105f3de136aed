"""The map over all of [0, t], with the reference law that it carries."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lightning_gamedyn.flow.composition import Composition
from lightning_gamedyn.flow.frame import Frame
from lightning_gamedyn.flow.network import Network, NetworkSegment
from lightning_gamedyn.flow.reference import Reference
from lightning_gamedyn.flow.ridges import Ridges, RidgeSegment
from lightning_gamedyn.flow.segment import Segment
from lightning_gamedyn.flow.track import Track


@dataclass(frozen=True, eq=False)
class MapPath:
    start: Reference
    tau: float
    blur: Tensor
    tracks: tuple[Track, ...]
    network: Network | None

    @property
    def t(self) -> float:
        return self.tracks[-1].times[-1] if self.tracks else 0.0

    @property
    def device(self) -> torch.device:
        return self.start.std.device

    def reference(self, t: float) -> Reference:
        """Return the start, with the noise that it has taken in by time t."""
        return self.start.blurred(self.blur * min(t / self.tau, 1) ** 0.5) if self.tau else self.start

    def map(self, t: float) -> Composition:
        return Composition(self.tracks, t)

    def state(self) -> dict[str, Any]:
        tracks = [
            {
                "segment": _moved(track.segment.state(), "cpu"),
                "times": list(track.times),
                "thetas": torch.stack(track.thetas).cpu(),
                "slopes": torch.stack(track.slopes).cpu(),
            }
            for track in self.tracks
        ]
        network = _moved(self.network.state(), "cpu") if self.network else None
        return {"tau": self.tau, "blur": self.blur.cpu(), "tracks": tracks, "network": network}

    @classmethod
    def restored(
        cls, state: dict[str, Any], start: Reference, network: Network | None, device: torch.device | str
    ) -> "MapPath":
        network = network.to(device) if network else None
        tracks = []
        for stored in (_moved(track, device) for track in state["tracks"]):
            segment = _segment(stored["segment"], network)
            times, thetas, slopes = stored["times"], stored["thetas"], stored["slopes"]
            if thetas.shape != (len(times), segment.size) or slopes.shape != (
                len(times) - 1,
                2,
                segment.size,
            ):
                raise ValueError("a segment's parameters have the wrong shape")
            tracks.append(Track(segment, tuple(times), tuple(thetas), tuple(slopes)))
        return cls(start.to(device), float(state["tau"]), state["blur"].cpu(), tuple(tracks), network)


def _segment(state: dict[str, Any], network: Network | None) -> Segment:
    frame = Frame(**state["frame"])
    if network:
        return NetworkSegment(frame, network, state["steps"])
    return RidgeSegment(frame, Ridges(**state["ridges"]))


def _moved(state: Any, device: torch.device | str) -> Any:
    if isinstance(state, dict):
        return {key: _moved(value, device) for key, value in state.items()}
    return state.to(device) if isinstance(state, Tensor) else state
