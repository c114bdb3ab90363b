"""What a session asks of a way to sound: which probes to play, and what their readings say."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from irsctl.model.arrays import ComplexArray, RealArray, StateArray
from irsctl.model.errors import InputError
from irsctl.sounding.blocks import Blocks
from irsctl.sounding.fit import Fit
from irsctl.sounding.readings import Readings


class Method(ABC):
    """One sounding with one kind of reading. `spare` probes are played beyond those that it needs."""

    reading: ClassVar[str]
    count: int  # of the probes so far

    def __init__(self, blocks: Blocks, spare: int) -> None:
        if not len(blocks.live):
            raise InputError("surface has no element whose states differ, so there is nothing to sound")
        self.blocks = blocks

    @abstractmethod
    def states(self, index: int) -> StateArray:
        """Return each block's state in one probe."""

    def extend(self) -> bool:
        """Add probes after a fit that wants more. Return False if there will be no more."""
        return False

    @classmethod
    def amplitudes(cls, rows: ComplexArray | RealArray) -> ComplexArray:
        """Return what a radio measured as amplitudes, or refuse it. Real rows are powers."""
        if not np.iscomplexobj(rows):
            raise InputError(
                f"the radio answers with powers, but reading is {cls.reading!r}, which takes complex values: "
                "sound with reading 'power'"
            )
        return np.asarray(rows, complex)

    def is_quick(self, values: int) -> bool:
        """Tell whether the fit of that many measured values takes a few milliseconds at most."""
        return False

    def fit(self, readings: Readings) -> Fit:
        """Fit the readings of this method's own probes."""
        return self.fit_any(self.blocks, readings)

    @classmethod
    @abstractmethod
    def fit_any(cls, blocks: Blocks, readings: Readings) -> Fit:
        """Fit the readings of any patterns, or refuse patterns that cannot tell the blocks apart."""
