"""What was measured under a series of patterns, and who measured it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from irsctl.model.arrays import ComplexArray, StateArray
from irsctl.model.channel import Channel

Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Layout:
    """The receivers of a sounding. A link is one receiver on one subcarrier, and receivers run fastest."""

    users: int
    eves: int
    antennas: int
    frequencies: tuple[float, ...] | None = None

    @property
    def receivers(self) -> int:
        return self.users + self.eves

    @property
    def subcarriers(self) -> int:
        return 1 if self.frequencies is None else len(self.frequencies)

    @property
    def names(self) -> list[str]:
        eves = ["Eve"] if self.eves == 1 else [f"Eve {row}" for row in range(self.eves)]
        return [f"user {user}" for user in range(self.users)] + eves

    @property
    def user_links(self) -> Mask:
        return np.tile(np.arange(self.receivers) < self.users, self.subcarriers)

    def name_links(self, links: Mask) -> str:
        """Return, in words, the receivers that have any of `links`."""
        chosen = links.reshape(-1, self.receivers).any(axis=0)
        if chosen.all() and self.receivers > 1:
            return "every receiver"
        return ", ".join(self.names[receiver] for receiver in np.flatnonzero(chosen))

    def channel(self, cascaded: ComplexArray, direct: ComplexArray) -> Channel:
        """Return the channel of each link's B×M cascade and M direct values."""
        band = () if self.frequencies is None else (self.subcarriers,)
        cascaded = cascaded.reshape(*band, self.receivers, -1, self.antennas)
        direct = direct.reshape(*band, self.receivers, self.antennas)
        return Channel(
            cascaded_users=cascaded[..., : self.users, :, :],
            direct_users=direct[..., : self.users, :],
            cascaded_eves=cascaded[..., self.users :, :, :] if self.eves else None,
            direct_eves=direct[..., self.users :, :] if self.eves else None,
            frequencies=self.frequencies,
        )

    def __str__(self) -> str:
        eves = ("no eve", "eve", f"E={self.eves}")[min(self.eves, 2)]
        band = self.frequencies
        where = "" if band is None else f", at F={len(band)} frequencies from {band[0]:g} to {band[-1]:g} Hz"
        return f"K={self.users}, M={self.antennas} and {eves}{where}"


@dataclass(frozen=True)
class Readings:
    """P probes of B blocks, in the order in which they were measured."""

    states: StateArray  # P×B
    values: ComplexArray  # P×L×M amplitudes
    layout: Layout
