"""What a session asks of a way to sound: which probes to play, and what their readings say."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from irsctl.model.arrays import ComplexArray, RealArray, StateArray
from irsctl.model.errors import InputError
from irsctl.model.settings import Settings
from irsctl.sounding.blocks import Blocks
from irsctl.sounding.fit import Fit
from irsctl.sounding.readings import Readings


class Method(ABC):
    """One sounding with one kind of reading.

    The session plays the probes that are `planned`, has them fitted, and goes on if the method then extends
    its plan. `spare` probes are played beyond those that the fit needs. `settings` are the solver's.
    """

    reading: ClassVar[str]
    planned: int  # the probes whose states are known
    count: int  # those, and any that will follow them if the fit is good

    def __init__(self, blocks: Blocks, spare: int, settings: Settings) -> None:
        if not len(blocks.live):
            raise InputError("surface has no element whose states differ, so there is nothing to sound")
        self.blocks = blocks

    @abstractmethod
    def states(self, index: int) -> StateArray:
        """Return each block's state in one probe."""

    def extend(self) -> bool:
        """Plan the probes that the last fit calls for. Return False if that fit is final."""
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
        """Fit the readings of this method's own probes. It may run on another thread than the rest."""
        return self.fit_any(self.blocks, readings)

    @classmethod
    @abstractmethod
    def fit_any(cls, blocks: Blocks, readings: Readings) -> Fit:
        """Fit the readings of any patterns, or refuse patterns that cannot tell the blocks apart."""
