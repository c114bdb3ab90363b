"""CURVE encryption with an allow-list of client keys.

Key files are ZeroMQ certificates, so `zmq.auth.load_certificate` and CZMQ read them too.
"""

from __future__ import annotations

import os
import re
import stat
import struct
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import zmq
from zmq.utils import z85

from irsctl.model.atomic import write_text
from irsctl.model.errors import InputError
from irsctl.model.text import read_text

KEY_VERSION = 1
PUBLIC_SUFFIX = ".key"
SECRET_SUFFIX = ".key_secret"

StrPath = str | os.PathLike[str]

_MAX_KEY_FILE_BYTES = 65_536
_KEY_CHARACTERS = 40
_FIELD = re.compile(r"""\s*([\w-]+)\s*=\s*["']?(.*?)["']?\s*""")


def make_keys(name: StrPath) -> tuple[Path, Path]:
    """Write a new pair as NAME.key and NAME.key_secret, and return those paths. Nothing is overwritten."""
    public_path, secret_path = Path(f"{name}{PUBLIC_SUFFIX}"), Path(f"{name}{SECRET_SUFFIX}")
    for path in (public_path, secret_path):
        if os.path.lexists(path):
            raise InputError(f"{path} already exists: choose another name, or remove the old pair first")
    public, secret = (key.decode() for key in zmq.curve_keypair())
    body = f'metadata\n    irsctl-version = "{KEY_VERSION}"\ncurve\n    public-key = "{public}"\n'
    secret_path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    secret_text = f'# A secret CURVE key. Never share it.\n{body}    secret-key = "{secret}"\n'
    write_text(secret_path, secret_text, mode=0o600, overwrite=False)
    try:
        public_text = f"# A public CURVE key. Give it to the other end.\n{body}"
        write_text(public_path, public_text, mode=0o644, overwrite=False)
    except BaseException:
        secret_path.unlink()
        raise
    return public_path, secret_path


def _read_fields(path: Path) -> dict[str, str]:
    if not path.is_file():
        cause = "is not a key file" if path.exists() else "does not exist"
        raise InputError(f"{path} {cause}: `irsctl keys NAME` makes NAME.key and NAME.key_secret")
    matches = (_FIELD.fullmatch(line) for line in read_text(path, _MAX_KEY_FILE_BYTES).splitlines())
    pairs = [(match[1].lower(), match[2]) for match in matches if match]
    fields = dict(pairs)
    if sum(name == "public-key" for name, _ in pairs) > 1:
        raise InputError(f"{path} has public-key twice: keep each key in a file of its own")
    version = fields.get("irsctl-version", str(KEY_VERSION))
    if version != str(KEY_VERSION):
        raise InputError(f"{path} has version {version}, but this irsctl reads keys of version {KEY_VERSION}")
    return fields


def _key(path: Path, fields: dict[str, str], name: str) -> bytes:
    if name not in fields:
        suffix = SECRET_SUFFIX if name == "secret-key" else PUBLIC_SUFFIX
        raise InputError(f"{path} has no {name}: give a {suffix} file, as `irsctl keys` makes")
    key = fields[name].encode()
    try:
        if len(key) == _KEY_CHARACTERS and z85.decode(key):
            return key
    except (KeyError, ValueError, struct.error):
        pass
    raise InputError(f"{path} is damaged: its {name} is not {_KEY_CHARACTERS} characters of Z85")


def read_public_key(file: StrPath) -> bytes:
    path = Path(file)
    return _key(path, _read_fields(path), "public-key")


def read_secret_key(file: StrPath) -> bytes:
    """Return the secret key in `file`, which must be private to its owner."""
    path = Path(file)
    fields = _read_fields(path)
    secret = _key(path, fields, "secret-key")
    if path.stat().st_mode & (stat.S_IRWXG | stat.S_IRWXO):
        raise InputError(f"{path} is a secret key that other users can open: run `chmod 600 {path}`")
    if zmq.curve_public(secret) != _key(path, fields, "public-key"):
        raise InputError(f"{path} is damaged: its public-key does not belong to its secret-key")
    return secret


@dataclass(frozen=True)
class ServerKeys:
    """The daemon's secret key, and the public keys of the clients that it admits."""

    secret: bytes = field(repr=False)
    allowed: frozenset[bytes]

    @classmethod
    def load(cls, secret_file: StrPath, allowed: Sequence[StrPath]) -> ServerKeys:
        """Each of `allowed` is a public key file, or a folder whose .key files are all admitted."""
        secret = read_secret_key(secret_file)
        if not allowed:
            raise InputError("key is given without allow: name each client's .key file, or their folder")
        files: list[Path] = []
        for path in map(Path, allowed):
            found = sorted(path.glob(f"*{PUBLIC_SUFFIX}")) if path.is_dir() else [path]
            if not found:
                raise InputError(f"allow names {path}, which holds no {PUBLIC_SUFFIX} file")
            files += found
        return cls(secret, frozenset(map(read_public_key, files)))


@dataclass(frozen=True)
class ClientKeys:
    """A client's secret key, and the public key of the daemon that it trusts."""

    secret: bytes = field(repr=False)
    server: bytes

    @classmethod
    def load(cls, secret_file: StrPath, server_public_file: StrPath) -> ClientKeys:
        return cls(read_secret_key(secret_file), read_public_key(server_public_file))

    def secure(self, socket: zmq.Socket[Any]) -> None:
        """Call this before the socket binds or connects."""
        socket.curve_secretkey = self.secret
        socket.curve_publickey = zmq.curve_public(self.secret)
        socket.curve_serverkey = self.server


def client_keys(key: StrPath | None, server_key: StrPath | None) -> ClientKeys | None:
    """Load a client's keys, or return None if it has none."""
    if key is None and server_key is None:
        return None
    if key is None or server_key is None:
        raise InputError("key and server_key go together: your own .key_secret file, and the daemon's .key")
    return ClientKeys.load(key, server_key)
