"""The C codec and core against the test vectors, and against a Python implementation of PROTOCOL.md."""

import random
import re
import struct
import zlib
from pathlib import Path

import pytest

from irsctl._native import irsp_codec
from irsctl.model.errors import InputError
from tests.firmware import from_the_page as page

FOLDER = Path(__file__).parents[2] / "firmware_proto"
LINES = [line.split() for line in (FOLDER / "vectors.txt").read_text().splitlines() if line[:1].isalpha()]


def from_hex(text):
    return bytes.fromhex(text.strip("-"))


def vectors(kind):
    found = [fields for first, *fields in LINES if first == kind]
    assert found
    return found


def test_the_crc_is_the_one_that_zlib_computes():
    for data, crc in vectors("crc"):
        assert zlib.crc32(from_hex(data)) == int(crc, 0)


@pytest.mark.parametrize(("pack", "encode"), [(irsp_codec.pack, irsp_codec.encode), (page.pack, page.frame)])
def test_packing_and_framing_match_the_vectors(pack, encode):
    for bits, states, pattern in vectors("pack"):
        assert pack(from_hex(states), int(bits)) == from_hex(pattern)
    for kind, seq, payload, wire in vectors("frame"):
        assert encode(int(kind, 0), int(seq, 0), from_hex(payload)) == from_hex(wire)


@pytest.mark.parametrize("make", [irsp_codec.Firmware, page.PageBoard])
def test_the_recorded_session(make):
    elements, bits, columns, latch_us, boot_seq = map(int, vectors("boot")[0])
    board = make(elements, bits, columns=columns, latch_us=latch_us, boot_seq=boot_seq, name="demo")
    now_ns, output = 0, board.take_output()
    for kind, value, *_ in LINES:
        if kind == "host":
            assert not output
            board.feed(from_hex(value), now_ns)
        elif kind == "wait":
            now_ns += int(value) * 1_000_000
            board.tick(now_ns)
        elif kind == "board":
            assert output == from_hex(value)
            output = b""
        elif kind == "shows":
            shown = board.pattern if make is page.PageBoard else page.pack(board.latched, bits)
            assert shown == from_hex(value)
        output += board.take_output()
    assert not output


def test_each_frame_on_the_page_is_a_vector():
    quoted = re.findall(r"`(00(?: [0-9a-f]{2}){10,})`", (FOLDER / "PROTOCOL.md").read_text())
    assert quoted
    assert {text.replace(" ", "") for text in quoted} <= {fields[-1] for fields in LINES}


@pytest.mark.parametrize("bits", range(1, 9))
def test_random_patterns_cross_the_codec(bits):
    rng = random.Random(bits)
    for elements in (*range(1, 18), 254, 255, 2000, 16384):
        states = bytes(rng.randrange(2**bits) for _ in range(elements))
        pattern, seq = irsp_codec.pack(states, bits), rng.getrandbits(32)
        wire = irsp_codec.encode(irsp_codec.SET, seq, pattern)
        assert wire == page.frame(page.SET, seq, page.pack(states, bits))
        assert len(wire) <= irsp_codec.wire_size(len(pattern))
        parser, cut = irsp_codec.Parser(), rng.randrange(len(wire))
        assert parser.feed(wire[:cut]) + parser.feed(wire[cut:]) == [(irsp_codec.SET, seq, pattern)]
        assert irsp_codec.unpack(pattern, elements, bits) == states


def test_256_one_bit_elements_take_44_bytes_whatever_the_pattern():
    rng = random.Random(0)
    patterns = [bytes([byte]) * 32 for byte in range(256)] + [rng.randbytes(32) for _ in range(2000)]
    assert {len(irsp_codec.encode(irsp_codec.SET, rng.getrandbits(32), each)) for each in patterns} == {44}


def test_the_empty_last_block_may_be_left_out():
    wire = irsp_codec.encode(irsp_codec.SET, 0x01010101, b"\x11" * 245)
    assert wire.endswith(b"\1\0")
    assert irsp_codec.Parser().feed(wire[:-2] + b"\0") == [(irsp_codec.SET, 0x01010101, b"\x11" * 245)]


@pytest.mark.parametrize(("elements", "bits", "limit_ms"), [(5, 2, 0), (256, 1, 30), (700, 7, 0)])
def test_the_core_and_the_page_answer_random_traffic_alike(elements, bits, limit_ms):
    rng = random.Random(elements)
    options = {"max_watchdog_ms": limit_ms, "boot_seq": 2**32 - 9, "name": "same"}
    core, model = irsp_codec.Firmware(elements, bits, **options), page.PageBoard(elements, bits, **options)
    now_ns, statuses = (2**32 - 500) * 1_000_000, set()
    for _ in range(3000):
        kind = rng.choice([*range(10), 0x86, page.SET, page.STAGE, page.COMMIT])
        states = bytes(byte >> 8 - bits for byte in rng.randbytes(elements))
        payloads = {
            page.CLAIM: struct.pack("<II", model.last_seq ^ (rng.random() < 0.2), rng.choice([0, 20, 50])),
            page.COMMIT: struct.pack("<I", model.last_seq),
        } | dict.fromkeys((page.SET, page.STAGE), irsp_codec.pack(states, bits))
        payload = payloads.get(kind, b"") if rng.random() < 0.9 else rng.randbytes(rng.randrange(40))
        seq = model.last_seq + rng.choice([1, 1, 1, 1, 2, 0, -1, 65535, 65536])
        wire = bytearray(page.frame(kind, seq, payload))
        if rng.random() < 0.15:
            wire[rng.randrange(len(wire))] = rng.choice([0, rng.randrange(256)])
        now_ns += rng.randrange(10_000_000)
        core.feed(bytes(wire), now_ns)
        model.feed(bytes(wire), now_ns)
        output = core.take_output()
        assert output == model.take_output()
        assert irsp_codec.pack(core.latched, bits) == model.pattern
        statuses |= {payload[0] for _, _, payload in irsp_codec.Parser().feed(output)}
    assert core.counters == model.counts
    assert statuses == set(range(8))


def test_the_wrapper_reports_latches_the_watchdog_and_reboots():
    core = irsp_codec.Firmware(2, 4, safe=b"\3\4", boot_seq=0)
    assert core.due_ns is None
    core.feed(page.frame(page.CLAIM, 1, struct.pack("<II", 0, 50)) + page.frame(page.SET, 2, b"\x12"), 10**9)
    core.tick(0)  # a clock that steps back is not 49 days of silence
    core.tick(core.due_ns - 1)
    assert core.take_latches() == [b"\3\4", b"\1\2"]
    core.tick(core.due_ns)
    assert (core.take_latches(), core.counters["watchdog_trips"]) == ([b"\3\4"], 1)
    core.reboot()
    assert (core.take_latches(), core.counters["watchdog_trips"]) == ([b"\3\4"], 0)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: irsp_codec.pack(b"\2", 1), "state 2"),
        (lambda: irsp_codec.pack(b"\0", 9), "bits"),
        (lambda: irsp_codec.Firmware(16385, 1), "elements"),
        (lambda: irsp_codec.Firmware(4, 1, columns=5), "columns"),
        (lambda: irsp_codec.Firmware(4, 1, safe=b"\0"), "safe pattern"),
        (lambda: irsp_codec.Firmware(4, 1, name="x" * 33), "name"),
    ],
)
def test_bad_arguments_are_named(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


def test_wrong_sizes_and_padding_do_not_unpack():
    assert [irsp_codec.unpack(pattern, 3, 1) for pattern in (b"", b"\0\0", b"\x10")] == [None] * 3
