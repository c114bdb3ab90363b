"""Readings of each receiver's power. They are free-phase readings of one antenna, without their phase."""

from dataclasses import replace

import numpy as np

from irsctl.model.arrays import ComplexArray, RealArray
from irsctl.model.errors import InputError
from irsctl.sounding.blocks import Blocks
from irsctl.sounding.diagnosis import Verdict
from irsctl.sounding.fit import Fit
from irsctl.sounding.free_phase import FreePhase
from irsctl.sounding.held_out import HeldOutFit
from irsctl.sounding.readings import Readings

_MOST_DB = 200.0


class Power(FreePhase):
    reading = "power"

    @classmethod
    def amplitudes(cls, rows: ComplexArray | RealArray) -> ComplexArray:
        if rows.shape[-1] > 1:
            raise InputError(
                f"there are {rows.shape[-1]} values for each receiver, but power alone cannot steer several "
                "antennas: give one power for each receiver and send from one antenna, or give complex "
                "values and use reading 'free-phase'"
            )
        if rows.imag.any():
            raise InputError(
                "the readings are complex, but reading 'power' takes |h|² for each receiver: "
                "give that, or use reading 'free-phase'"
            )
        powers = rows.real
        if (least := powers.min()) < 0:
            remedy = "give linear powers, 10**(dB/10), and subtract no noise floor"
            if least < -1:
                raise InputError(f"a power is negative ({least:.4g}), so it is probably in dB: {remedy}")
            raise InputError(f"a power is negative ({least:.4g}), which |h|² cannot be: {remedy}")
        return np.asarray(np.sqrt(powers), complex)

    @classmethod
    def judged(cls, fitter: HeldOutFit, blocks: Blocks, readings: Readings) -> Fit:
        """Also try the readings as dB if they are gains above 1, which no passive link has."""
        fit, powers = super().judged(fitter, blocks, readings), np.abs(readings.values) ** 2
        if (
            fit.verdict.cause in ("unmoved", "clipped")
            or not 1 < np.median(powers) <= powers.max() < _MOST_DB
        ):
            return fit
        converted = replace(readings, values=np.asarray(10 ** (powers / 20), complex))
        as_db = super().judged(HeldOutFit(blocks, converted), blocks, converted)
        assert fit.errors is not None
        assert as_db.errors is not None
        gain = np.exp(np.log(fit.errors.misfits / as_db.errors.misfits).mean())
        # Over a few dB the two fit alike, and only the size of the numbers gives them away.
        if gain > 1.3 or (gain > 0.8 and np.median(powers) > 10):
            every_link = np.ones(powers.shape[1], bool)
            return replace(
                fit, verdict=Verdict("decibels", every_link, bool(gain <= 1.3 and fit.verdict.usable))
            )
        return fit
