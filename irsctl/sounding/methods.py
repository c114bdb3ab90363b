"""The method for each kind of reading."""

from irsctl.model.errors import InputError, printable, suggestion
from irsctl.sounding.coherent import Coherent
from irsctl.sounding.free_phase import FreePhase
from irsctl.sounding.method import Method
from irsctl.sounding.power import Power

METHODS: dict[str, type[Method]] = {method.reading: method for method in (Coherent, FreePhase, Power)}


def method_for(reading: object) -> type[Method]:
    word = reading.strip().lower().replace("_", "-") if isinstance(reading, str) else ""
    if word not in METHODS:
        raise InputError(
            f"reading is {printable(repr(reading), 80)}, but must be one of {', '.join(METHODS)}."
            + suggestion(reading, METHODS)
        )
    return METHODS[word]
