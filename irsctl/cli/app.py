"""The `irsctl` command: finds the subcommand, and turns errors, warnings and Ctrl-C into messages.

Nothing slow is imported here, so that `main` is in charge of Ctrl-C from the start.
"""

import importlib
import io
import os
import signal
import sys
import warnings

import irsctl
from irsctl.model.errors import FigureWarning, InputError, RunError, printable

TYPE_CHECKING = False  # as typing is slow to import
if TYPE_CHECKING:
    import typer

_INTERRUPTED = 128 + signal.SIGINT

# Each is a module of irsctl.cli that has either a function `command` or a Typer group `app`.
COMMANDS = {
    "demo": "Run the whole loop on an emulated board.",
    "solve": "Solve a channel file.",
    "daemon": "Run the control loop.",
    "emulate": "Put an emulated board behind a pty.",
    "simulate": "Stand in for the radios, and score a running daemon.",
    "sound": "Measure the channel through the surface.",
    "fit": "Make a channel from a log of patterns and powers.",
    "radio": "Join a running daemon to stock GNU Radio blocks.",
    "status": "Show what a running daemon is doing.",
    "set": "Change a running daemon's settings.",
    "keys": "Make CURVE keys.",
    "profile": "Measure the loop's latency, stage by stage.",
    "replay": "Solve a recording again.",
    "soak": "Send patterns over a faulty link, and audit them.",
    "bench": "Compare the solver with the paper's method and others.",
    "figures": "Draw the paper's experiments.",
    "board": "List, set, read and check boards.",
}


def build(names: tuple[str, ...] = tuple(COMMANDS)) -> "typer.Typer":
    import typer

    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )

    def show_version(asked: bool) -> None:
        if asked:
            print(f"irsctl {irsctl.__version__}")
            raise typer.Exit

    @app.callback()
    def root(
        version: bool = typer.Option(
            False, "--version", callback=show_version, is_eager=True, help="Show the version."
        ),
    ) -> None:
        """Real-time secrecy-rate controller for intelligent reflecting surfaces.

        Example: irsctl demo
        """

    for name in names:
        module = importlib.import_module(f"irsctl.cli.{name}")
        if hasattr(module, "app"):
            app.add_typer(module.app, name=name, short_help=COMMANDS[name])
        else:
            app.command(name, short_help=COMMANDS[name])(module.command)
    return app


def main() -> None:
    try:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")  # for µ and × on an ASCII terminal
        _show_warnings_as_lines()
        _load()(prog_name="irsctl")
    except KeyboardInterrupt:
        sys.exit(_INTERRUPTED)
    except (InputError, RunError, OSError, FigureWarning) as error:
        for line in f"irsctl: {error}".split("\n"):
            print(printable(line), file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError | FigureWarning) else 1)
    except Exception as error:
        if not _is_interrupt(error):
            raise
        sys.exit(_INTERRUPTED)


def _load() -> "typer.Typer":
    """Import the command that was asked for, and no other, which keeps start-up short."""
    # Libraries garble or swallow an exception in the middle of their import, and nothing needs tidying yet.
    interruptible = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if interruptible:
        signal.signal(signal.SIGINT, lambda *_: os._exit(_INTERRUPTED))
    try:
        return build(tuple(name for name in sys.argv[1:2] if name in COMMANDS) or tuple(COMMANDS))
    finally:
        if interruptible:
            signal.signal(signal.SIGINT, signal.default_int_handler)


def _is_interrupt(error: BaseException | None) -> bool:
    """Whether a library that was imported later has wrapped Ctrl-C in an error of its own."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__cause__ or error.__context__
    return error is not None


def _show_warnings_as_lines() -> None:
    show_others, shown = warnings.showwarning, set[str]()

    def show(message: Warning | str, category: type[Warning], *place: object, **more: object) -> None:
        if not issubclass(category, FigureWarning):
            show_others(message, category, *place, **more)  # type: ignore[arg-type]
        elif (text := printable(message)) not in shown:
            shown.add(text)
            print(f"irsctl: warning: {text}", file=sys.stderr, flush=True)

    warnings.showwarning = show
