"""Decodes MessagePack into typed messages, whichever language's encoder wrote it."""

from typing import Any, get_args

import msgspec

from irsctl.model.errors import InputError, printable

NEWEST_VERSION = 2
_UNDECODABLE = (ValueError, RecursionError, msgspec.DecodeError)


class Malformed(InputError):
    """A message that cannot be read. `seq` is its number, if it is an estimate with a legible one."""

    seq: int | None = None


class _Header(msgspec.Struct):
    v: int | float
    kind: str
    seq: msgspec.Raw = msgspec.Raw(b"\xc0")


def whole(value: Any) -> Any:
    """Return a whole float as an int. MATLAB writes every number as a float, and JavaScript large ones."""
    return int(value) if type(value) is float and value.is_integer() and -(2**63) <= value < 2**64 else value


def _as_bytes(value: Any) -> Any:
    """Return a list of bytes, as Julia writes them, as bytes."""
    try:
        return bytes(map(whole, value)) if type(value) is list else value
    except (TypeError, ValueError):
        return value


class Reader:
    """Decodes one socket's messages. An unknown kind gives None, and anything malformed an InputError."""

    def __init__(self, union: Any) -> None:
        self._decode = msgspec.msgpack.Decoder(union).decode
        self._types = {each.__struct_config__.tag: each for each in get_args(union)}
        self.kinds = tuple(self._types)

    def read(self, frame: Any) -> Any:
        try:
            message = self._decode(frame)
        except _UNDECODABLE:
            message = self._read_foreign(frame)
        if message is not None and message.v != message.version:
            raise _malformed(_wrong_version(message.v), frame)
        return message

    def _read_foreign(self, frame: Any) -> Any:
        try:
            header = msgspec.msgpack.decode(frame, type=_Header)
        except _UNDECODABLE as cause:
            raise Malformed(f"not a MessagePack map with v and kind: {printable(cause, 200)}") from None
        if header.kind not in self.kinds:
            return None
        try:
            return self._decode(_in_strict_forms(frame, self._types[header.kind]))
        except _UNDECODABLE as error:
            problem = f"malformed {header.kind}: {printable(error, 200)}"
            raise _malformed(problem if header.v == 1 else _in_version(header.v, problem), frame) from None


def _in_strict_forms(frame: Any, kind: type[msgspec.Struct]) -> bytes:
    values: dict[str, Any] = msgspec.msgpack.decode(frame, type=dict[str, msgspec.Raw])
    for field in msgspec.structs.fields(kind):
        types = {field.type, *get_args(field.type)} if field.encode_name in values else set()
        if types & {int, bytes, memoryview}:
            convert = whole if int in types else _as_bytes
            values[field.encode_name] = convert(msgspec.msgpack.decode(values[field.encode_name]))
    return msgspec.msgpack.encode(values)


def _malformed(cause: str, frame: Any) -> Malformed:
    error = Malformed(cause)
    try:
        header = msgspec.msgpack.decode(frame, type=_Header)
        seq = whole(msgspec.msgpack.decode(header.seq))
    except _UNDECODABLE:
        return error
    if header.kind == "estimate" and type(seq) is int:
        error.seq = seq
    return error


def _in_version(version: float, cause: str) -> str:
    if version == NEWEST_VERSION:
        return f"v is {version}: {cause}"
    return f"v is {version}, but this irsctl speaks versions 1 and {NEWEST_VERSION} of the messages"


def _wrong_version(version: int) -> str:
    rule = "a message says 2 if it has frequencies or eves, and otherwise 1"
    return f"v is 1, but {rule}" if version == 1 else _in_version(version, rule)
