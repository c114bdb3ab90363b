"""The driver for irsp boards. firmware_proto/PROTOCOL.md says why each step is safe."""

cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t

from irsctl._native.board cimport Driver, wire_ns
from irsctl._native.irsp_codec cimport IRSP_PARSE_DAMAGED, IRSP_PARSE_FRAME, Parser, encode, irsp_frame, pack

import struct

from irsctl._native import irsp_codec
from irsctl.boards.irsp.handshake import SEQ_MASK, board_info, claim_seq, fault_in_info, parse_counters
from irsctl.model.errors import InputError

cdef int HELLO = irsp_codec.HELLO, READ = irsp_codec.READ, COUNTERS = irsp_codec.COUNTERS
cdef int CLAIM = irsp_codec.CLAIM, PING = irsp_codec.PING
cdef int SET = irsp_codec.SET, STAGE = irsp_codec.STAGE, COMMIT = irsp_codec.COMMIT
cdef int REPLY = irsp_codec.REPLY, OK = irsp_codec.OK

cdef int64_t _MS = 1_000_000
cdef int64_t _RETRY_NS = 100 * _MS  # between greetings to a board that we cannot use
cdef int64_t _KEEP_ALIVE_NS = 100 * _MS
cdef int64_t _SETTLE_NS = 2 * _MS  # for the rest of a damaged exchange to pass
cdef int64_t _FOREVER_NS = <int64_t>1 << 62
cdef int64_t _ACKNOWLEDGEMENT_SIZE = irsp_codec.wire_size(1)
cdef int64_t _LONGEST_INFO_SIZE = irsp_codec.wire_size(1 + 64)
_SESSION_ENDS = {
    irsp_codec.BOOTED: ("reboots", "the board rebooted"),
    irsp_codec.TRIPPED: ("watchdog_trips", "the board's watchdog fell back to the safe pattern"),
    irsp_codec.STALE: ("sessions_lost", "the board no longer knows this host's session"),
}


@cython.final
cdef class IrspBoard(Driver):
    """One irsp board behind one transport.

    The board falls back to its safe pattern `watchdog_ms` after the host's last request; 0 asks it not to.
    A reply may take `timeout_ms` longer than the wire and the latch explain. A `passive` driver only looks:
    it opens no session, leaves the watchdog alone and is never `ready`.
    """

    cdef readonly bytes staged  # acknowledged by the board, and waiting for `commit`
    cdef readonly object description  # the whole of the last handshake
    cdef readonly object board_counters  # the answer to `read_counters`
    cdef Parser _parser
    cdef bint _passive
    cdef bint _has_session  # as far as we know: it stays set until a handshake says how that ended
    cdef uint32_t _seq, _staged_seq
    cdef int _elements, _bits, _pattern_size
    cdef int _awaited  # the kind of the one request in flight
    cdef tuple _deferred  # the owner's request, behind a keep-alive
    cdef bytes _latched  # what `confirmed` returns to, if the session proves intact
    cdef bytes _staging
    cdef int64_t _wanted_watchdog_ms, _patience_ns, _latch_ns, _watchdog_ns, _keep_alive_ns
    cdef int64_t _sent_ns, _expected_ns

    def __init__(self, transport, *, watchdog_ms=1000, timeout_ms=200, passive=False):
        super().__init__(transport)
        if not 0 <= watchdog_ms <= SEQ_MASK:
            raise InputError(f"watchdog_ms is {watchdog_ms}, but must be from 0 (off) to {SEQ_MASK}")
        self._wanted_watchdog_ms = watchdog_ms
        self._patience_ns = int(timeout_ms * _MS)
        self._passive = passive
        self._parser = Parser()
        self._seq = claim_seq(0)
        self._watchdog_ns = _FOREVER_NS
        self._keep_alive_ns = _KEEP_ALIVE_NS

    cpdef send(self, bytes states, int64_t now_ns):
        cdef bytes pattern = self._pack(states)
        self.in_flight, self.staged = states, None
        self.transport.write_ns = 0  # behind a keep-alive, nothing is written yet
        self._command(SET, pattern, now_ns)
        self.write_ns = self.transport.write_ns

    def stage(self, bytes states, int64_t now_ns):
        """Load `states` without latching. When `ready` again, `staged` equals them unless that failed."""
        cdef bytes pattern = self._pack(states)
        self._staging, self.staged = states, None
        self._command(STAGE, pattern, now_ns)

    def commit(self, int64_t now_ns):
        """Latch `staged`, as `send` would. Call it only when `ready`."""
        if not self.ready or self.staged is None:
            raise RuntimeError("commit needs a ready board with a staged pattern")
        self.in_flight, self.staged = self.staged, None
        self._command(COMMIT, struct.pack("<I", self._staged_seq), now_ns)

    def read_back(self, int64_t now_ns):
        """Ask what is latched. When `ready` again, `confirmed` is the answer."""
        self._require_ready()
        self._command(READ, b"", now_ns)

    def read_counters(self, int64_t now_ns):
        """Ask for `board_counters`, which is None until they come. A passive driver asks by itself."""
        self._require_ready()
        self.board_counters = None
        self._command(COUNTERS, b"", now_ns)

    cdef _require_ready(self):
        if not self.ready:
            raise RuntimeError(f"the board is not ready: {self.problem or 'a request is in flight'}")

    cdef bytes _pack(self, bytes states):
        self.check_sendable(states)
        return pack(states, self._bits)

    cdef _command(self, int kind, bytes payload, int64_t now_ns):
        self.ready = False
        if self._awaited:
            self._deferred = (kind, payload)
            return
        try:
            self._request(kind, payload, now_ns)
        except Exception as error:
            self.fail(error, now_ns)
        self.schedule(now_ns)

    cdef _request(self, int kind, bytes payload, int64_t now_ns):
        self._seq += 1  # wraps, as it does on the board
        cdef bytes frame = encode(kind, self._seq, payload)
        self.transport.put(frame)
        cdef int64_t reply_size = _LONGEST_INFO_SIZE if kind <= CLAIM else _ACKNOWLEDGEMENT_SIZE
        if kind == READ:
            reply_size = irsp_codec.wire_size(1 + self._pattern_size)
        cdef int64_t work_ns = wire_ns(len(frame) + reply_size, self.transport.baud) + self._latch_ns
        self._awaited, self._sent_ns = kind, now_ns
        self._expected_ns = now_ns + work_ns
        # Patience grows after failures, or a link that is always late would never come back.
        self.timer_ns = (
            self._expected_ns + work_ns // 2 + self._patience_ns * min(1 + self.failures // 2, 4)
        )

    cpdef greet(self, int64_t now_ns):
        self._parser = Parser()
        self._request(HELLO, b"", now_ns)

    cdef take(self, const uint8_t *data, Py_ssize_t size, int64_t now_ns):
        cdef irsp_frame frame
        cdef Py_ssize_t index
        cdef int outcome
        for index in range(size):
            outcome = self._parser.take(data[index], &frame)
            if outcome == IRSP_PARSE_FRAME:
                self._on_frame(&frame, now_ns)
            elif outcome == IRSP_PARSE_DAMAGED:
                self._on_damage("damaged_replies", now_ns)

    cpdef on_timer(self, int64_t now_ns):
        cdef int awaited = self._awaited
        if now_ns >= self.trusted_until_ns:
            self.counters["keep_alives_missed"] += 1
            self._restart(READ, "the board's watchdog may have tripped: it went unfed for too long", now_ns)
        elif not awaited:
            self._request(HELLO if self._passive or self._latched is None else PING, b"", now_ns)
        elif self.time_out(now_ns):
            self._request(HELLO if awaited in (HELLO, CLAIM) or self.failures > 2 else READ, b"", now_ns)

    cdef _on_frame(self, const irsp_frame *frame, int64_t now_ns):
        if frame.kind < REPLY or not frame.size:
            self._on_damage("damaged_replies", now_ns)
        elif frame.kind == REPLY:
            if frame.payload[0] == irsp_codec.DAMAGED:
                self._on_damage("damaged_requests", now_ns)
            elif frame.payload[0] in _SESSION_ENDS:
                self._restart(HELLO, _SESSION_ENDS[frame.payload[0]][1], now_ns)
        elif frame.seq != self._seq or frame.kind != self._awaited | REPLY:
            self.counters["stray_replies"] += 1
        else:
            self._awaited = 0
            data = frame.payload[1:frame.size] if frame.size > 1 else b""
            self._on_reply(frame.kind ^ REPLY, frame.payload[0], data, now_ns)

    cdef _on_reply(self, int kind, int status, bytes data, int64_t now_ns):
        if kind == HELLO:
            self._on_info(status, data, now_ns)
        elif status != OK and not self._passive:
            self.counters["refusals"] += 1
            if status in _SESSION_ENDS and kind != CLAIM:
                self._restart(HELLO, _SESSION_ENDS[status][1], now_ns)
            else:
                self._reject(f"refused request {kind} with status {status}", now_ns)
        elif kind in (SET, COMMIT):
            self._latched, self.in_flight = self.in_flight, None
            self.acknowledged_ns = self.transport.read_ns
            counts = <dict>self.counters  # beneath Counter's own, slower methods
            counts["latches"] = counts.get("latches", 0) + 1
            self._confirm(now_ns)
        elif kind == STAGE:
            self.staged, self._staged_seq = self._staging, self._seq
            self._confirm(now_ns)
        elif kind == PING:
            self._confirm(now_ns)
        elif kind == READ and (states := irsp_codec.unpack(data, self._elements, self._bits)):
            self._latched = states
            self._confirm(now_ns)
        elif kind == CLAIM and len(data) >= 4:
            self._on_claim(struct.unpack_from("<I", data)[0], now_ns)
        elif kind == COUNTERS and (counters := parse_counters(data)):
            self.board_counters = counters
            if self._passive:
                self._request(READ, b"", now_ns)
            else:
                self._confirm(now_ns)
        else:
            self.counters["malformed_replies"] += 1
            self._reject(f"sent a malformed reply to request {kind}", now_ns)

    cdef _on_info(self, int status, bytes data, int64_t now_ns):
        description = irsp_codec.read_info(data)
        if (fault := fault_in_info(data)) or description is None:
            self.counters["malformed_replies"] += 1
            self._reject(fault, now_ns)
            return
        if self._has_session and status in _SESSION_ENDS:
            counter, event = _SESSION_ENDS[status]
            self.counters[counter] += 1
            self.announce(f"{self.transport.name}: {event}")
            self._has_session = False
        self._adopt(description)
        self._seq = claim_seq(description["last_seq"])
        if self._passive:
            self._request(COUNTERS, b"", now_ns)
            return
        # A watchdog shorter than a few patterns on the wire would trip during ordinary work.
        pattern_ns = self.transport.wire_ns(irsp_codec.wire_size(self._pattern_size)) + self._latch_ns
        shortest_ms = 4 * pattern_ns // _MS
        watchdog_ms = self._wanted_watchdog_ms and min(max(self._wanted_watchdog_ms, shortest_ms), SEQ_MASK)
        self._request(CLAIM, struct.pack("<II", description["last_seq"], watchdog_ms), now_ns)

    cdef _adopt(self, description):
        self.description = description
        self._elements, self._bits = description["elements"], description["bits"]
        self._pattern_size = irsp_codec.pattern_size(self._elements, self._bits)
        self._latch_ns = description["latch_us"] * 1000
        info = board_info(description)
        if self.info is None or not info.is_like(self.info):
            self.info = info

    cdef _on_claim(self, uint32_t watchdog_ms, int64_t now_ns):
        self._has_session = True
        # The board's clock may run a few percent fast.
        self._watchdog_ns = watchdog_ms * _MS * 9 // 10 or _FOREVER_NS
        self._keep_alive_ns = min(_KEEP_ALIVE_NS, self._watchdog_ns // 4)
        if watchdog_ms and not self._wanted_watchdog_ms:
            self.announce(f"{self.transport.name}: the board insists on a watchdog of {watchdog_ms} ms")
        self._request(READ, b"", now_ns)

    cdef _confirm(self, int64_t now_ns):
        """Note that the session was intact when the board answered, so that it shows `_latched`."""
        in_flight = self.in_flight  # it may be waiting behind the request that was answered
        self.confirm(self._latched)
        self.in_flight = in_flight
        self.trusted_until_ns = self._sent_ns + self._watchdog_ns
        if self._deferred is None:
            self.ready = not self._passive
            self.timer_ns = self._sent_ns + self._keep_alive_ns
        else:
            (kind, payload), self._deferred = self._deferred, None
            self._request(kind, payload, now_ns)

    cdef _on_damage(self, str counter, int64_t now_ns):
        """What was damaged may have been word of a reboot, so nothing is certain until the next reply."""
        self.counters[counter] += 1
        if self._latched is not None:
            self.confirmed, self.ready = None, False
            self.problem = f"damaged frames came from {self.transport.name}"
            if not self._awaited:
                self.timer_ns = now_ns
        # The reply is probably lost. Only the first wait is cut short, so that noise cannot starve a retry.
        if self._awaited and not self.failures:
            self.timer_ns = min(self.timer_ns, max(now_ns, self._expected_ns) + _SETTLE_NS)

    cdef _reject(self, str fault, int64_t now_ns):
        name = self.transport.name
        self.give_up(f"the board on {name} {fault}. Test its firmware with `irsctl board check`.")
        self.announce(self.problem)
        self.timer_ns = now_ns + _RETRY_NS

    cdef _restart(self, int kind, str problem, int64_t now_ns):
        self.give_up(problem)
        self._request(kind, b"", now_ns)

    cpdef give_up(self, str problem):
        Driver.give_up(self, problem)
        self.staged = self._latched = None
        self._deferred, self._awaited = None, 0
