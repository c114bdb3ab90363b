# cython: boundscheck=False, wraparound=False
"""The irsp codec for the host, and the firmware core on a clock that the caller sets."""

import os

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.stdint cimport uint8_t, uint16_t, uint32_t, int64_t

from irsctl.model.errors import InputError

cdef extern from "irsp_board.h":
    enum:
        IRSP_VERSION, IRSP_MAX_ELEMENTS, IRSP_MAX_BITS, IRSP_MAX_NAME, IRSP_WINDOW
        IRSP_HELLO, IRSP_READ, IRSP_COUNTERS, IRSP_CLAIM, IRSP_PING, IRSP_SET, IRSP_STAGE, IRSP_COMMIT
        IRSP_REPLY
        IRSP_OK, IRSP_BOOTED, IRSP_TRIPPED, IRSP_STALE, IRSP_MALFORMED, IRSP_UNKNOWN, IRSP_NOT_STAGED
        IRSP_DAMAGED
        IRSP_COUNTER_COUNT

    size_t IRSP_PATTERN_SIZE(size_t elements, unsigned bits)
    size_t IRSP_BODY_SIZE(size_t payload)
    size_t IRSP_WIRE_SIZE(size_t payload)
    size_t IRSP_MEMORY_SIZE(size_t elements, unsigned bits)

    ctypedef struct irsp_writer:
        pass

    ctypedef struct irsp_info:
        uint8_t version, bits, name_size
        uint16_t elements, columns, max_payload
        uint32_t latch_us, max_watchdog_ms, last_seq
        const uint8_t *name

    ctypedef struct irsp_config:
        uint16_t elements, columns
        uint8_t bits
        uint32_t latch_us, max_watchdog_ms, boot_seq
        const char *name
        const uint8_t *safe_pattern
        void (*write)(void *context, const uint8_t *data, size_t size) noexcept
        void (*latch)(void *context, const uint8_t *pattern, size_t size) noexcept
        void *context

    ctypedef struct irsp_board:
        uint32_t watchdog_ms, fed_ms
        uint32_t *counters

    bint irsp_pack(uint8_t *pattern, const uint8_t *states, size_t elements, unsigned bits)
    uint8_t irsp_state(const uint8_t *pattern, size_t element, unsigned bits)
    bint irsp_pattern_valid(const uint8_t *pattern, size_t size, size_t elements, unsigned bits)
    void irsp_writer_begin(irsp_writer *writer, uint8_t *wire, uint8_t kind, uint32_t seq)
    void irsp_writer_add(irsp_writer *writer, const uint8_t *data, size_t size)
    size_t irsp_writer_end(irsp_writer *writer)
    void irsp_parser_init(irsp_parser *parser, uint8_t *body, size_t capacity)
    int irsp_parse(irsp_parser *parser, uint8_t byte, irsp_frame *frame)
    bint irsp_info_read(irsp_info *info, const uint8_t *data, size_t size)
    bint irsp_board_init(irsp_board *board, const irsp_config *config, uint8_t *memory, size_t size)
    void irsp_board_receive(irsp_board *board, const uint8_t *data, size_t size, uint32_t now_ms)
    void irsp_board_tick(irsp_board *board, uint32_t now_ms)

VERSION, WINDOW, MAX_ELEMENTS, MAX_BITS = IRSP_VERSION, IRSP_WINDOW, IRSP_MAX_ELEMENTS, IRSP_MAX_BITS
HELLO, READ, COUNTERS, CLAIM = IRSP_HELLO, IRSP_READ, IRSP_COUNTERS, IRSP_CLAIM
PING, SET, STAGE, COMMIT, REPLY = IRSP_PING, IRSP_SET, IRSP_STAGE, IRSP_COMMIT, IRSP_REPLY
OK, BOOTED, TRIPPED, STALE = IRSP_OK, IRSP_BOOTED, IRSP_TRIPPED, IRSP_STALE
MALFORMED, UNKNOWN, NOT_STAGED, DAMAGED = IRSP_MALFORMED, IRSP_UNKNOWN, IRSP_NOT_STAGED, IRSP_DAMAGED
COUNTER_NAMES = ("frames", "damaged", "refused", "latches", "watchdog_trips")

cdef int64_t NS_PER_MS = 1_000_000


cdef inline uint8_t *_data(bytes value) noexcept:
    return <uint8_t *>PyBytes_AS_STRING(value)


cdef inline bytes _copy(const uint8_t *data, size_t size):
    return PyBytes_FromStringAndSize(<const char *>data, size)


cdef int _check_range(str name, value, low, high) except -1:
    if not low <= value <= high:
        raise InputError(f"{name} is {value}, but must be from {low} to {high}")
    return 0


cdef bytes _unpack(const uint8_t *pattern, size_t elements, unsigned bits):
    cdef bytes states = _copy(NULL, elements)
    cdef size_t element
    for element in range(elements):
        _data(states)[element] = irsp_state(pattern, element, bits)
    return states


def wire_size(size_t payload_size):
    """Return the most bytes that a frame with such a payload takes on the wire."""
    return IRSP_WIRE_SIZE(payload_size)


def pattern_size(size_t elements, unsigned bits):
    return IRSP_PATTERN_SIZE(elements, bits)


cpdef bytes pack(bytes states, int bits):
    if not 1 <= bits <= <int>IRSP_MAX_BITS:
        _check_range("bits", bits, 1, IRSP_MAX_BITS)
    cdef bytes pattern = _copy(NULL, IRSP_PATTERN_SIZE(len(states), bits))
    if not irsp_pack(_data(pattern), _data(states), len(states), bits):
        raise InputError(f"the pattern has state {max(states)}, but the states are 0 to {(1 << bits) - 1}")
    return pattern


def unpack(bytes pattern not None, int elements, int bits):
    """Return a state for each element, or None if `pattern` is not one of such a surface."""
    _check_range("bits", bits, 1, IRSP_MAX_BITS)
    if elements < 1 or not irsp_pattern_valid(_data(pattern), len(pattern), elements, bits):
        return None
    return _unpack(_data(pattern), elements, bits)


cpdef bytes encode(uint8_t kind, uint32_t seq, bytes payload=b""):
    """Return the frame as it goes on the wire."""
    cdef bytes wire = _copy(NULL, IRSP_WIRE_SIZE(len(payload)))
    cdef irsp_writer writer
    irsp_writer_begin(&writer, _data(wire), kind, seq)
    irsp_writer_add(&writer, _data(payload), len(payload))
    return _copy(_data(wire), irsp_writer_end(&writer))


def read_info(bytes data not None):
    """Return the fields of a reply to HELLO, given what follows its status, or None if it is cut short."""
    cdef irsp_info info
    if not irsp_info_read(&info, _data(data), len(data)):
        return None
    return {
        "version": info.version,
        "name": _copy(info.name, info.name_size).decode("ascii", "replace"),
        "elements": info.elements,
        "bits": info.bits,
        "columns": info.columns,
        "max_payload": info.max_payload,
        "latch_us": info.latch_us,
        "max_watchdog_ms": info.max_watchdog_ms,
        "last_seq": info.last_seq,
    }


cdef class Parser:
    """Finds frames in a stream of bytes."""

    def __cinit__(self):
        self.body = _copy(NULL, IRSP_BODY_SIZE(1 + IRSP_PATTERN_SIZE(IRSP_MAX_ELEMENTS, IRSP_MAX_BITS)))
        irsp_parser_init(&self.parser, _data(self.body), len(self.body))

    cdef int take(self, uint8_t byte, irsp_frame *frame) noexcept:
        """Return IRSP_PARSE_FRAME if `byte` completes one, which then lasts until the next byte."""
        return irsp_parse(&self.parser, byte, frame)

    def feed(self, bytes data not None):
        """Return (kind, seq, payload) for each frame that `data` completes, or None for a damaged one."""
        cdef list frames = []
        cdef irsp_frame frame
        cdef Py_ssize_t index
        cdef int result
        for index in range(len(data)):
            result = self.take(_data(data)[index], &frame)
            if result == IRSP_PARSE_FRAME:
                frames.append((frame.kind, frame.seq, _copy(frame.payload, frame.size)))
            elif result == IRSP_PARSE_DAMAGED:
                frames.append(None)
        return frames


cdef void _on_write(void *context, const uint8_t *data, size_t size) noexcept:
    (<Firmware>context).output.append(_copy(data, size))


cdef void _on_latch(void *context, const uint8_t *pattern, size_t _size) noexcept:
    cdef Firmware firmware = <Firmware>context
    firmware.latched = _unpack(pattern, firmware.config.elements, firmware.config.bits)
    firmware.latches.append(firmware.latched)


cdef class Firmware:
    """The C core that runs on a board. It boots when made. Patterns have a byte for each element."""

    cdef irsp_board board
    cdef irsp_config config
    cdef bytes memory, name, safe_pattern
    cdef list output, latches
    cdef int64_t now_ms
    cdef readonly bytes latched

    def __cinit__(
        self, elements, bits, *, columns=0, latch_us=0, max_watchdog_ms=0, safe=None, name="irsctl emulator",
        boot_seq=None,
    ):
        _check_range("elements", elements, 1, IRSP_MAX_ELEMENTS)
        _check_range("bits", bits, 1, IRSP_MAX_BITS)
        _check_range("columns", columns, 0, elements)
        _check_range("latch_us", latch_us, 0, 0xFFFFFFFF)
        _check_range("max_watchdog_ms", max_watchdog_ms, 0, 0xFFFFFFFF)
        self.name = name.encode("ascii", "replace")
        _check_range("the length of name", len(self.name), 0, IRSP_MAX_NAME)
        if safe is not None and len(safe) != elements:
            raise InputError(f"the safe pattern has {len(safe)} states, but there are {elements} elements")
        self.safe_pattern = pack(bytes(elements) if safe is None else safe, bits)
        self.memory = _copy(NULL, IRSP_MEMORY_SIZE(elements, bits))
        self.output, self.latches = [], []
        self.config.elements = elements
        self.config.bits = bits
        self.config.columns = columns
        self.config.latch_us = latch_us
        self.config.max_watchdog_ms = max_watchdog_ms
        self.config.name = self.name
        self.config.safe_pattern = _data(self.safe_pattern)
        self.config.write = _on_write
        self.config.latch = _on_latch
        self.config.context = <void *>self
        self.reboot(boot_seq)

    def reboot(self, boot_seq=None):
        """Forget the session and the counters, latch the safe pattern and announce the boot."""
        self.config.boot_seq = int.from_bytes(os.urandom(4), "little") if boot_seq is None else boot_seq
        if not irsp_board_init(&self.board, &self.config, _data(self.memory), len(self.memory)):
            raise InputError("the firmware core refused its configuration")

    def feed(self, bytes data not None, int64_t now_ns):
        """Receive bytes from the host."""
        irsp_board_receive(&self.board, _data(data), len(data), self._set_clock(now_ns))

    def tick(self, int64_t now_ns):
        """Run the watchdog."""
        irsp_board_tick(&self.board, self._set_clock(now_ns))

    def take_output(self):
        """Return the bytes that the board has written since the last call."""
        written, self.output = self.output, []
        return b"".join(written)

    def take_latches(self):
        """Return each pattern latched since the last call, the safe ones of boots and trips included."""
        latches, self.latches = self.latches, []
        return latches

    @property
    def due_ns(self):
        """When the watchdog will trip unless it is fed, or None while it is off."""
        if not self.board.watchdog_ms:
            return None
        cdef uint32_t hungry_ms = <uint32_t>self.now_ms - self.board.fed_ms
        return (self.now_ms - hungry_ms + self.board.watchdog_ms + 1) * NS_PER_MS

    @property
    def counters(self):
        return {COUNTER_NAMES[index]: self.board.counters[index] for index in range(IRSP_COUNTER_COUNT)}

    cdef uint32_t _set_clock(self, int64_t now_ns) noexcept:
        # The core would read a step backwards as 49 days of silence.
        self.now_ms = max(self.now_ms, now_ns // NS_PER_MS)
        return <uint32_t>self.now_ms
