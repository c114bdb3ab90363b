"""Settings files as editors on any system save them. The caller checks the keys and values."""

import re
import tomllib
from typing import Any

from irsctl.files.versions import check_version
from irsctl.model.atomic import FilePath
from irsctl.model.errors import InputError, printable
from irsctl.model.text import UNREADABLE, read_text

_MAX_BYTES = 2**20
_CAPITAL_WORD = re.compile(r"^([\w \t.-]+=[ \t]*)(true|false|inf)(?=[ \t]*(#.*)?$)", re.I | re.M)
_HINTS = (
    (r"[“”‘’„]|=\s*\ufffd", 'Use straight quotes: "...".'),
    (r'=\s*".*\\', "Put a path with backslashes in single quotes: 'C:\\lab\\states.csv'."),
    (r"=\s*[-+]?[\d.]+\s*,\s*[-+]?\d", "Write decimals with a point (0.02), and lists in brackets ([1, 2])."),
    (r"=\s*−", "Use a plain hyphen as the minus sign."),
    (r"=\s*[A-Za-z/]", 'Text needs quotes, as in mode = "robust".'),
    (r"^[^=\[]*$", "A setting is written name = value, and a title or comment starts with #."),
)


def read_toml(path: FilePath) -> dict[str, Any]:
    """Return the file's table, with every key in lower case and with underscores for dashes.

    The optional top-level key `version` is checked here and removed.
    """
    text = read_text(path, _MAX_BYTES, code_page="ascii").replace("\xa0", " ")
    text = _CAPITAL_WORD.sub(lambda match: match[1] + match[2].lower(), text)
    try:
        table: dict[str, Any] = _normalised(tomllib.loads(text), path)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}{_advice(text, str(error))}") from None
    except RecursionError:
        raise InputError(f"{path} is nested too deeply to be a settings file") from None
    check_version(path, table.pop("version", 1))
    return table


def _normalised(value: Any, path: FilePath) -> Any:
    if isinstance(value, list):
        return [_normalised(item, path) for item in value]
    if isinstance(value, str) and UNREADABLE in value:
        raise InputError(
            f"{path}: {printable(value, 80)!r} is in an unknown code page. Save the file as UTF-8"
        )
    if not isinstance(value, dict):
        return value
    table = {}
    for key, item in value.items():
        name = key.strip().lower().replace("-", "_")
        if name in table:
            raise InputError(f"{path} sets {printable(name, 80)} twice, in different spellings")
        table[name] = _normalised(item, path)
    return table


def _advice(text: str, error: str) -> str:
    place = re.search(r"at line (\d+)", error)
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    hint = next((f"\n{hint}" for pattern, hint in _HINTS if re.search(pattern, line[:500])), "")
    return f"\n    {printable(line.strip(), 120)}{hint}"
