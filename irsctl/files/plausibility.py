"""Whether a file's gains make sense at the stated power and noise."""

import math

import numpy as np

from irsctl.model.channel import Channel
from irsctl.model.settings import Settings

# Unit-variance gains give over 130 dB at the defaults, and no receiver has 100 dB of dynamic range.
_HIGHEST_DB = 100.0
_LOWEST_DB = -80.0


def mean_snr_db(channel: Channel, settings: Settings) -> float:
    """Return the best user's SNR with the whole budget and a matched beam, averaged over random phases."""
    power = {}
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        for name, array in channel.arrays().items():
            power[name] = np.abs(array) ** 2
        if "G" in power:
            gains = power["users"] @ power["G"].sum(axis=1)
        else:
            gains = power["cascaded_users"].sum(axis=(1, 2))
        if "direct_users" in power:
            gains += power["direct_users"].sum(axis=1)
        return float(10 * np.log10(np.max(settings.power_w * gains / settings.noise_w(channel.K)[:-1])))


def snr_warning(channel: Channel, settings: Settings) -> str | None:
    snr = mean_snr_db(channel, settings)
    found = f"these gains give an SNR of {snr:.0f} dB at the stated power and noise, which is absurd"
    if snr > _HIGHEST_DB:
        return (
            f"{found}. They may be normalised already: if the noise is 1 in their units, use --noise-dbm 30, "
            "and --power-dbm 30 for a power of 1"
        )
    if -math.inf < snr < _LOWEST_DB:
        return f"{found}. Check --noise-dbm, and that the gains are amplitudes and not powers"
    return None
