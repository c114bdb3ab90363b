"""The `irsctl` command: finds the subcommand, and turns errors into messages and exit statuses."""

import importlib
import io
import sys

import typer

from irsctl.model.errors import InputError, RunError, printable

# Each is a module of irsctl.cli that has either a function `command` or a Typer group `app`.
COMMANDS = {
    "demo": "Run the whole loop on an emulated board.",
    "solve": "Solve a channel file.",
    "daemon": "Run the control loop.",
    "emulate": "Put an emulated board behind a pty.",
    "simulate": "Stand in for the radios, and score a running daemon.",
    "sound": "Measure the channel through the surface.",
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


def build(names: tuple[str, ...] = tuple(COMMANDS)) -> typer.Typer:
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_root)
    for name in names:
        module = importlib.import_module(f"irsctl.cli.{name}")
        if hasattr(module, "app"):
            app.add_typer(module.app, name=name, short_help=COMMANDS[name])
        else:
            app.command(name, short_help=COMMANDS[name])(module.command)
    return app


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"irsctl {version('irsctl')}")
        raise typer.Exit


def _root(
    version: bool = typer.Option(
        False, "--version", callback=_show_version, is_eager=True, help="Show the version."
    ),
) -> None:
    """Real-time secrecy-rate controller for intelligent reflecting surfaces.

    Example: irsctl demo
    """


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for µ and × on an ASCII terminal
    # Only the command that was asked for is imported, which keeps start-up short.
    asked = tuple(name for name in sys.argv[1:2] if name in COMMANDS)
    try:
        build(asked or tuple(COMMANDS))(prog_name="irsctl")
    except (InputError, RunError, OSError) as error:
        for line in f"irsctl: {error}".split("\n"):
            print(printable(line), file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
