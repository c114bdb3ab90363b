"""Where a flowgraph's blocks are, and what they carry."""

from dataclasses import dataclass

from irsctl.model.errors import InputError, printable, suggestion
from irsctl.model.layout import LIMITS
from irsctl.wire.addresses import is_local

READINGS = ("power", "free-phase", "coherent")

_RANGES = {
    "antennas": (1, LIMITS["M"]),
    "users": (1, LIMITS["K"]),
    "noise_beams": (0, LIMITS["M"]),
    "gain_db": (-300, 300),
    "settle_ms": (0, 60_000),
    "average": (1, 100_000),
}


@dataclass(frozen=True, kw_only=True)
class RadioOptions:
    """A field has one name here and as a flag. docs/radios.md explains each."""

    user: tuple[str, ...] = ()
    eve: tuple[str, ...] = ()
    reading: str = "power"
    gain_db: float = 0.0
    average: int = 4
    settle_ms: float | None = None
    sound: bool = True
    pilots: str | None = None
    beams: str | None = None
    antennas: int = 1
    users: int | None = None
    noise_beams: int = 0
    stream: str | None = None
    gnuradio: str | None = None
    insecure: bool = False

    def __post_init__(self) -> None:
        for name, (low, high) in _RANGES.items():
            value = getattr(self, name)
            if value is not None and not low <= value <= high:
                raise InputError(f"{name} is {value:g}, but must be from {low} to {high}")
        if self.reading not in READINGS:
            raise InputError(
                f"reading is {printable(self.reading, 40)!r}, but must be one of {', '.join(READINGS)}."
                + suggestion(self.reading, READINGS)
            )
        self._check_combination()
        self._check_addresses()

    @property
    def streams(self) -> int:
        """K, the number of data streams that enter Multiply by Matrix."""
        return self.users or len(self.user)

    def _check_combination(self) -> None:
        if not (self.user or self.beams or self.stream):
            raise InputError("there is nothing to join: give --user, --beams or --stream")
        if (self.stream is None) != (self.gnuradio is None):
            raise InputError("stream and gnuradio go together: the sink's address, and its vector's layout")
        if (self.eve or self.pilots) and not self.user:
            raise InputError("eve and pilots are for soundings, which need --user for each user's sink")
        if self.user and self.streams != len(self.user):
            raise InputError(f"users is {self.users}, but --user names {len(self.user)} sinks")
        if self.beams and not self.streams:
            raise InputError("beams needs the shape of the flowgraph's matrix: give --antennas and --users")
        if self.user and self.reading == "power" and self.antennas > 1:
            raise InputError(
                f"power alone cannot steer {self.antennas} antennas: give each receiver's complex values, "
                "with --reading free-phase"
            )

    def _check_addresses(self) -> None:
        addresses = [*self.user, *self.eve, *filter(None, (self.pilots, self.beams, self.stream))]
        for address in addresses:
            shown = printable(address, 200)
            if not address.startswith(("tcp://", "ipc://")):
                raise InputError(f"{shown!r} must look like tcp://127.0.0.1:5560 or ipc:///run/irsctl/beams")
            if addresses.count(address) > 1:
                raise InputError(f"{shown} is given twice, but each block needs an address of its own")
            if not (self.insecure or is_local(address)):
                raise InputError(
                    f"{shown} is not loopback, and GNU Radio's sockets have no CURVE: run `irsctl radio` on "
                    "the flowgraph's machine, or pass --insecure"
                )
