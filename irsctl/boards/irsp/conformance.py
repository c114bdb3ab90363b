"""Checks that a board keeps the promises of firmware_proto/PROTOCOL.md. They change its pattern."""

import struct
import time
from collections.abc import Callable, Iterator, Mapping

from irsctl._native import irsp_codec
from irsctl._native.irsp_codec import (
    CLAIM,
    COMMIT,
    HELLO,
    MALFORMED,
    NOT_STAGED,
    PING,
    READ,
    SET,
    STAGE,
    STALE,
    TRIPPED,
)
from irsctl.boards.board import Transport
from irsctl.boards.check import Outcome
from irsctl.boards.irsp.conformance_link import Link, Violation, require
from irsctl.boards.irsp.handshake import SEQ_MASK, claim_seq

_WATCHDOG_MS = 500
_PAUSE_SECONDS = 0.002  # in which a board may send a notice, before the next request


def _set_and_read_back(link: Link) -> None:
    elements, bits = link.info["elements"], link.info["bits"]
    highest = bytes([2**bits - 1])
    edges = (
        bytes(elements),
        highest * elements,
        highest.ljust(elements, b"\0"),
        highest.rjust(elements, b"\0"),
    )
    for pattern in [irsp_codec.pack(states, bits) for states in edges] + [
        link.new_pattern() for _ in range(4)
    ]:
        link.ask(SET, pattern)
        link.require_shown(pattern, "READ differs from the pattern that SET acknowledged")
    link.ask(PING)
    link.require_shown(pattern, "PING changed the pattern")


def _stage_and_commit(link: Link) -> None:
    def commit(seq: int, expect: int, what: str) -> None:
        link.ask(COMMIT, struct.pack("<I", seq & SEQ_MASK), expect=expect, what=what)

    def stage(pattern: bytes) -> int:
        link.ask(STAGE, pattern)
        return link.seq

    first, second = link.set_new_pattern()
    seq = stage(second)
    link.require_shown(first, "STAGE latched its pattern")
    commit(seq + 1, NOT_STAGED, "COMMIT of a seq that staged nothing")
    commit(seq, irsp_codec.OK, "COMMIT")
    link.require_shown(second, "COMMIT did not latch the staged pattern")
    commit(seq, NOT_STAGED, "a second COMMIT")
    seq = stage(first)
    link.ask(SET, second)
    commit(seq, NOT_STAGED, "COMMIT after a SET")
    seq = stage(first)
    link.claim()
    commit(seq, NOT_STAGED, "COMMIT of an earlier session's pattern")
    link.require_shown(second, "a refused COMMIT latched")


def _damaged_frames(link: Link) -> None:
    shown, other = link.set_new_pattern()
    damages: dict[str, Callable[[bytes, int], bytes]] = {
        "a flipped bit": lambda wire, at: wire[:at] + bytes([wire[at] ^ 1 << at % 8]) + wire[at + 1 :],
        "a dropped byte": lambda wire, at: wire[:at] + wire[at + 1 :],
        "a repeated byte": lambda wire, at: wire[: at + 1] + wire[at:],
        "its end cut off": lambda wire, at: wire[:at] + b"\0",
    }
    for name, damage in damages.items():
        for place in (2, 4, 7, -6, -5, -4, -3, -2):  # the kind, the seq, the payload and each byte of the CRC
            wire = link.frame(SET, other)
            damaged = damage(wire, place % len(wire))
            if any(irsp_codec.Parser().feed(damaged)):
                continue  # COBS's empty last block can go without harm
            link.write(damaged)
            try:
                link.listen(_PAUSE_SECONDS)
                link.require_shown(shown, "it latched")
            except Violation as violation:
                raise Violation(f"after a SET with {name}, {violation}") from None


def _resynchronisation(link: Link) -> None:
    noise = link.random.randbytes(100)
    too_long = b"\x55" * (irsp_codec.wire_size(link.info["max_payload"]) + 300)
    half = link.frame(SET, link.new_pattern())[:-4]
    for name, junk in {
        "noise": noise,
        "an endless frame": too_long,
        "half a frame": half,
        "zeros": bytes(9),
    }.items():
        link.write(junk)
        link.listen(_PAUSE_SECONDS)
        pattern = link.new_pattern()
        link.ask(SET, pattern, what=f"the SET after {name}")
        link.require_shown(pattern, f"the SET after {name} latched something else")
    for byte in link.frame(PING):
        link.write(bytes([byte]))
        time.sleep(_PAUSE_SECONDS)
    link.reply(PING, link.seq, what="a PING sent with gaps between its bytes")


def _sequence_numbers(link: Link) -> None:
    link.seq += 1  # as if a request were lost
    shown, other = link.set_new_pattern()
    for ahead, what in ((0, "a repeated"), (-1, "an overtaken"), (irsp_codec.WINDOW + 1, "too distant a")):
        link.ask(SET, other, seq=link.seq + ahead, expect=STALE, what=f"a SET with {what} seq")
    link.seq += 1
    link.require_shown(shown, "a refused SET latched")
    link.ask(SET, other, seq=link.seq - 1, expect=STALE, what="a SET that a READ overtook")
    link.seq += irsp_codec.WINDOW - 1
    link.ask(PING, what="a PING at the far end of the window")
    link.claim(seq=SEQ_MASK)
    link.ask(PING, what="a PING whose seq has wrapped to 0")


def _malformed_requests(link: Link) -> None:
    shown, other = link.set_new_pattern()
    wrong = {"a SET one byte short": (SET, other[:-1]), "a STAGE one byte short": (STAGE, other[:-1])}
    if len(other) < link.info["max_payload"]:
        wrong["a SET one byte long"] = (SET, other + b"\0")
    if link.info["elements"] * link.info["bits"] % 8:
        wrong["a SET with a padding bit of 1"] = (SET, other[:-1] + bytes([other[-1] | 1]))
    wrong |= {"a short CLAIM": (CLAIM, b"\1"), "a short COMMIT": (COMMIT, b"\1")}
    for what, (kind, payload) in wrong.items():
        link.ask(kind, payload, expect=MALFORMED, what=what)
    link.ask(0x7F, expect=irsp_codec.UNKNOWN, what="an unknown kind")
    link.write(link.frame(SET | irsp_codec.REPLY, other))  # as a line that echoes would
    link.require_shown(shown, "a malformed request latched")


def _takeover(link: Link) -> None:
    link.greet()
    old_claim, old_seq = struct.pack("<II", link.info["last_seq"], 0), claim_seq(link.info["last_seq"])
    link.ask(CLAIM, old_claim, seq=old_seq)
    link.seq = old_seq
    shown, other = link.set_new_pattern()
    link.claim()
    link.require_shown(shown, "CLAIM changed the pattern")
    link.ask(CLAIM, old_claim, seq=old_seq, expect=STALE, what="a replayed CLAIM")
    link.ask(SET, other, seq=old_seq + 2, expect=STALE, what="a SET from the earlier session")
    data = link.ask(READ, seq=old_seq + 3, expect=STALE, what="a READ from outside the session")
    require(data == shown, "a READ from outside the session did not get the pattern")
    link.require_shown(shown, "a frame from the earlier session latched")


def _counters(link: Link) -> None:
    before = link.counters()
    link.set_new_pattern()
    link.ask(PING, seq=link.seq, expect=STALE, what="a repeated seq")
    link.write(b"\0\x02\x55\0" * 2)
    link.listen(link.seconds, until=irsp_codec.DAMAGED)
    after = link.counters()
    require(
        link.notices == [irsp_codec.DAMAGED],
        "two damaged frames in a row must get exactly one DAMAGED notice",
    )
    for name, rise in {"frames": 3, "damaged": 2, "refused": 1, "latches": 1, "watchdog_trips": 0}.items():
        found = (after[name] - before[name]) & SEQ_MASK
        require(found == rise, f"the counter {name} rose by {found}, but must rise by {rise}")


def _watchdog(link: Link) -> None:
    wire_ms = link.transport.wire_ns(irsp_codec.wire_size(link.info["max_payload"])) // 1_000_000
    asked, limit = _WATCHDOG_MS + 2 * (wire_ms + link.info["latch_us"] // 1000), link.info["max_watchdog_ms"]
    first, second = link.set_new_pattern()
    safe_patterns = []
    # Two different patterns, since one of them might be the safe one.
    for pattern, pings in ((first, 12), (second, 0)):
        granted = link.claim(asked)
        require(granted == min(asked, limit or asked), f"CLAIM asked for {asked} ms, and got {granted} ms")
        link.ask(SET, pattern)
        trips = link.counters()["watchdog_trips"]
        for _ in range(pings):
            link.listen(granted / 10_000)
            link.ask(PING, what="a PING that came in time")
        fed = time.monotonic()
        link.ask(PING)
        link.listen(2 * granted / 1000 + link.seconds, until=TRIPPED)
        silence_ms = 1000 * (time.monotonic() - fed)
        require(
            TRIPPED in link.notices,
            f"no TRIPPED notice in {silence_ms:.0f} ms, with a watchdog of {granted} ms",
        )
        require(silence_ms >= 0.9 * granted, f"a watchdog of {granted} ms tripped after {silence_ms:.0f} ms")
        link.ask(SET, pattern, expect=TRIPPED, what="a SET after the watchdog tripped")
        link.ask(HELLO, expect=TRIPPED, what="a HELLO after the watchdog tripped")
        safe_patterns.append(link.ask(READ, expect=TRIPPED))
        require(link.counters(TRIPPED)["watchdog_trips"] == trips + 1, "the trip was not counted once")
    require(safe_patterns[0] == safe_patterns[1], "the watchdog did not latch one safe pattern")


# The watchdog comes last, so that the board is left with its safe pattern.
CHECKS: dict[str, Callable[[Link], None]] = {
    "set and read back": _set_and_read_back,
    "stage and commit": _stage_and_commit,
    "damaged frames": _damaged_frames,
    "resynchronisation": _resynchronisation,
    "sequence numbers": _sequence_numbers,
    "malformed requests": _malformed_requests,
    "takeover": _takeover,
    "counters": _counters,
    "watchdog": _watchdog,
}


def check_irsp(
    transport: Transport, seconds: float, checks: Mapping[str, Callable[[Link], None]] = CHECKS
) -> Iterator[Outcome]:
    """Yield each check's outcome as it ends. `transport` is open, and each reply may take `seconds`."""
    link = Link(transport, seconds)
    handshake = _attempt("handshake", link, Link.greet)
    yield handshake
    if handshake.passed:
        for name, check in checks.items():
            yield _attempt(name, link, Link.claim, check)


def _attempt(name: str, link: Link, *steps: Callable[[Link], object]) -> Outcome:
    try:
        for step in steps:
            step(link)
    except Violation as violation:
        return Outcome(name, False, str(violation))
    return Outcome(name, True)
