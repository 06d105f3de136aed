"""A user's own game and field, as the runs in format_1 name them. Changing either would orphan those runs."""

from torch import nn

import lightning_gamedyn as gd


class Wells(gd.games.Game):
    def __init__(self, depth=1.0, sigma=0.4):
        super().__init__(players=1, sigma=sigma)
        self.depth = depth

    def payoffs(self, x, t):
        return self.depth * (x**2 / 2 - x**4 / 4)


def small_field():
    return nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1))
