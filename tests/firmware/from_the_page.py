"""irsp in plain Python, from PROTOCOL.md alone: it shares no code or constant with the C core.

Its small methods are also where tests break a board on purpose.
"""

import struct
import zlib

HELLO, READ, COUNTERS, CLAIM, PING, SET, STAGE, COMMIT = range(1, 9)
OK, BOOTED, TRIPPED, STALE, MALFORMED, UNKNOWN, NOT_STAGED, DAMAGED = range(8)


def stuff(body):
    blocks = b""
    for run in body.split(b"\0"):
        while len(run) >= 254:
            blocks, run = blocks + b"\xff" + run[:254], run[254:]
        blocks += bytes([len(run) + 1]) + run
    return blocks


def unstuff(blocks):
    """Return the body so far, and whether its last block is whole."""
    body = b""
    while blocks:
        code = blocks[0]
        if len(blocks) < code:
            return body + blocks[1:], False
        body, blocks = body + blocks[1:code], blocks[code:]
        if blocks and code < 255:
            body += b"\0"
    return body, True


def frame(kind, seq, payload=b""):
    checked = struct.pack("<BI", kind, seq % 2**32) + payload
    return b"\0" + stuff(checked + struct.pack("<I", zlib.crc32(checked))) + b"\0"


def pack(states, bits):
    digits = "".join(f"{state:0{bits}b}" for state in states)
    return bytes(int(digits[at : at + 8].ljust(8, "0"), 2) for at in range(0, len(digits), 8))


class PageBoard:
    """Has the same `feed`, `tick` and `take_output` as the C core's wrapper."""

    def __init__(self, elements, bits, *, columns=0, latch_us=0, max_watchdog_ms=0, boot_seq=0, name="page"):
        self.safe = pack(bytes(elements), bits)
        self.padding = (1 << (8 * len(self.safe) - elements * bits)) - 1
        self.max_payload = max(len(self.safe), 8)
        self.max_watchdog_ms, self.name = max_watchdog_ms, name.encode()
        self.fixed_info = struct.pack(
            "<BBHHHII", 1, bits, elements, columns, self.max_payload, latch_us, max_watchdog_ms
        )
        self.counts = dict.fromkeys(("frames", "damaged", "refused", "latches", "watchdog_trips"), 0)
        self.last_seq, self.now_ms, self.fed_ms = boot_seq, 0, 0
        self.output = self.received = b""
        self.skipping = self.damage_reported = False
        self.end_session(BOOTED)

    def take_output(self):
        output, self.output = self.output, b""
        return output

    def tick(self, now_ns):
        self.now_ms = now_ns // 1_000_000
        if self.watchdog_ms and self.now_ms - self.fed_ms > self.watchdog_ms:
            self.counts["watchdog_trips"] += 1
            self.end_session(TRIPPED)

    def feed(self, data, now_ns):
        self.tick(now_ns)
        for index, piece in enumerate(data.split(b"\0")):
            if index:
                if self.received and not self.skipping:
                    self.on_body(*unstuff(self.received))
                self.received, self.skipping = b"", False
            self.received += piece
            if not self.skipping and len(unstuff(self.received)[0]) > self.max_payload + 9:
                self.skipping = True
                self.on_damage()

    def end_session(self, cause):
        self.session, self.watchdog_ms = cause, 0
        self.latch(self.safe)
        self.notify(cause)

    def latch(self, pattern):
        self.pattern, self.staged = pattern, None

    def notify(self, status):
        self.output += frame(0x80, self.last_seq, bytes([status]))

    def reply(self, kind, seq, status, data):
        self.output += frame(kind | 0x80, seq, bytes([status]) + data)

    def crc_matches(self, body):
        return zlib.crc32(body[:-4]) == int.from_bytes(body[-4:], "little")

    def on_damage(self):
        self.counts["damaged"] += 1
        if not self.damage_reported:
            self.notify(DAMAGED)
        self.damage_reported = True

    def on_body(self, body, whole):
        if not whole or len(body) < 9 or not self.crc_matches(body):
            self.on_damage()
        elif 1 <= body[0] <= 0x7F:
            self.counts["frames"] += 1
            self.damage_reported = False
            kind, seq = struct.unpack_from("<BI", body)
            status, data = self.on_request(kind, seq, body[5:-4])
            self.counts["refused"] += status != OK and not data
            self.reply(kind, seq, status, data)

    def well_formed(self, kind, payload):
        if kind in (SET, STAGE):
            return len(payload) == len(self.safe) and not payload[-1] & self.padding
        return len(payload) == {CLAIM: 8, COMMIT: 4}.get(kind, 0)

    def in_window(self, seq):
        return 1 <= (seq - self.last_seq) % 2**32 <= 65535

    def claim_is_fresh(self, seq, quoted):
        return quoted == self.last_seq != seq

    def feed_watchdog(self, kind):
        self.fed_ms = self.now_ms

    def stage(self, seq, pattern):
        self.staged = (seq, pattern)

    def is_staged(self, seq):
        return self.staged is not None and self.staged[0] == seq

    def on_request(self, kind, seq, payload):
        if kind > COMMIT:
            return UNKNOWN, b""
        if not self.well_formed(kind, payload):
            return MALFORMED, b""
        if kind == CLAIM:
            return self.on_claim(seq, *struct.unpack("<II", payload))
        status = self.session or (OK if self.in_window(seq) else STALE)
        if status == OK:
            self.last_seq = seq
            self.feed_watchdog(kind)
        if kind == HELLO:
            return status, self.fixed_info + struct.pack("<IB", self.last_seq, len(self.name)) + self.name
        if kind == READ:
            return status, self.pattern
        if kind == COUNTERS:
            return status, struct.pack("<5I", *self.counts.values())
        if status != OK or kind == PING:
            return status, b""
        if kind == STAGE:
            self.stage(seq, payload)
            return OK, b""
        if kind == COMMIT and not self.is_staged(int.from_bytes(payload, "little")):
            return NOT_STAGED, b""
        self.latch(payload if kind == SET else self.staged[1])
        self.counts["latches"] += 1
        return OK, b""

    def on_claim(self, seq, quoted, watchdog_ms):
        if not self.claim_is_fresh(seq, quoted):
            return STALE, b""
        if self.max_watchdog_ms:
            watchdog_ms = min(watchdog_ms or self.max_watchdog_ms, self.max_watchdog_ms)
        self.session, self.last_seq, self.staged, self.watchdog_ms = OK, seq, None, watchdog_ms
        self.feed_watchdog(CLAIM)
        return OK, struct.pack("<I", watchdog_ms)
