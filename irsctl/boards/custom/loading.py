"""Finds a user's driver in a file or an entry point. This runs their code, so only `--board` may name one."""

from __future__ import annotations

import functools
import importlib.util
import inspect
import os
import sys
import zlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from irsctl.boards.board import Board, Driver, Transport
from irsctl.boards.custom.blocking import BlockingDriver
from irsctl.boards.custom.link import Link
from irsctl.boards.custom.worker import LATCH, READ_BACK, locate_error
from irsctl.boards.kind import Kind
from irsctl.model.errors import InputError, printable, suggestion

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

    from irsctl.boards.config import BoardConfig

_DEFAULT_BAUD = 115_200
_OFFERED = ("link", "port", "baud")  # to a constructor that names them


def class_in_file(path: str, name: str) -> object:
    if not os.path.isfile(path):
        raise InputError(f"board names the file {printable(path)}, which does not exist")
    names = _run_file(os.path.abspath(path))
    if name not in names:
        classes = [each for each, value in names.items() if _is_driver(value)]
        hint = suggestion(name, classes) or (f" Its drivers: {', '.join(classes)}." if classes else "")
        raise InputError(f"{printable(path)} has no class {printable(name, 80)!r}.{hint}")
    return names[name]


def class_at_entry_point(point: EntryPoint) -> object:
    try:
        return point.load()
    except (Exception, SystemExit) as error:
        raise InputError(
            f"the driver {point.name} ({point.value}) raised {locate_error(error, None)}"
        ) from None


def kind_of_class(driver: object, board: str) -> Kind:
    """Return the kind of board that the class `driver` drives, or say why it is no driver."""
    if not isinstance(driver, type) or not _is_driver(driver):
        raise InputError(
            f"{printable(board)} is not a driver: it must be a class with a method latch(states)"
        )
    baud = getattr(driver, "baud", _DEFAULT_BAUD)
    if not isinstance(baud, int) or baud < 1:
        raise InputError(f"{driver.__name__}.baud is {printable(repr(baud), 40)}, but must be a whole number")
    if issubclass(driver, Driver):
        return Kind(lambda transport, *_: _construct(driver, transport), baud)
    for name in (LATCH, READ_BACK):
        method = getattr(driver, name, None)
        if inspect.iscoroutinefunction(method) or (name == LATCH and inspect.isgeneratorfunction(method)):
            raise InputError(
                f"{driver.__name__}.{name} must be a plain function that returns when it is done"
            )
    wanted = _wanted_arguments(driver)

    def make_driver(transport: Transport, config: BoardConfig, *_: object) -> Board:
        if not config.ports and wanted.get("port"):
            raise InputError(f"port is missing: {driver.__name__} needs --port")

        def arguments(link: Link) -> dict[str, Any]:
            offered = {"link": link, "baud": config.baud or baud} | (
                {"port": transport.port} if config.ports else {}
            )
            return {name: value for name, value in offered.items() if name in wanted}

        return BlockingDriver(
            transport,
            driver,
            board,
            arguments,
            read_back_every=config.read_back_every,
            timeout_ms=config.timeout_ms,
        )

    return Kind(make_driver, baud, uses_transport="link" in wanted)


def _is_driver(value: object) -> bool:
    return isinstance(value, type) and (callable(getattr(value, LATCH, None)) or Driver in value.__mro__[1:])


def _construct(driver: Callable[[Transport], Driver], transport: Transport) -> Driver:
    try:
        board = driver(transport)
    except Exception as error:
        source = getattr(inspect.getmodule(driver), "__file__", None)
        raise InputError(f"the driver's constructor raised {locate_error(error, source)}") from None
    if board.transport is not transport:
        raise InputError("the driver's constructor must call super().__init__(transport)")
    return board


def _wanted_arguments(driver: type) -> dict[str, bool]:
    """Return those of `_OFFERED` that the constructor names, and whether it needs each."""
    wanted = {}
    for name, parameter in inspect.signature(driver).parameters.items():
        needed = parameter.default is parameter.empty
        if name in _OFFERED:
            wanted[name] = needed
        elif needed and parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            raise InputError(
                f"{driver.__name__}'s constructor needs `{name}`, but irsctl can give it only `link` "
                "(the open port), `port` (the text of --port, to open by itself) and `baud`"
            )
    return wanted


@functools.cache
def _run_file(path: str) -> dict[str, Any]:
    spec = importlib.util.spec_from_file_location(f"irsctl_driver_{zlib.crc32(os.fsencode(path)):08x}", path)
    assert spec is not None  # its name ends in .py
    assert spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.append(os.path.dirname(path))  # for its neighbours; last, so that none hides a package
    try:
        spec.loader.exec_module(module)
    except (Exception, SystemExit) as error:
        del sys.modules[spec.name]
        raise InputError(f"loading {printable(path)} raised {locate_error(error, path)}") from None
    return vars(module)
