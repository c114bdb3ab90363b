"""The ways in which irsctl refuses, fails or warns, and safe quoting of other people's text."""

from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message names the field or file and the cause. Commands exit with 2."""


class RunError(RuntimeError):
    """Good input, but the job failed: a port, a peer or a solver. Commands exit with 1."""


class FigureWarning(UserWarning):
    """A figure was computed as asked, but is unlikely to hold. The message names the remedy."""


def valid_text(text: str) -> str:
    """Return `text` without surrogates, in which Python keeps a file's name that the locale cannot decode."""
    try:
        return text.encode(errors="surrogateescape").decode(errors="backslashreplace")
    except UnicodeEncodeError:
        return text.encode(errors="backslashreplace").decode()


def printable(text: object, limit: int = 2000) -> str:
    """Return `text` on one line with control characters escaped, fit for a log or a terminal."""
    whole = valid_text(str(text))
    shown = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in whole[:limit])
    return shown if len(whole) <= limit else f"{shown}..."


def suggestion(word: object, choices: Iterable[str]) -> str:
    """Return " Did you mean 'x'?" for a near miss, and otherwise nothing."""
    import difflib  # not at the top, which runs before the command can take charge of Ctrl-C

    close = difflib.get_close_matches(str(word)[:100].lower(), list(choices), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""
