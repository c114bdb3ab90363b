"""What `simulate` and `demo` share: their flags, and their run under a progress bar."""

import math
import signal
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import typer

from irsctl.cli.options import Command, Flag, flag_group
from irsctl.cli.output import progress_bar
from irsctl.model.errors import InputError

if TYPE_CHECKING:
    from irsctl.simulation.world import Observer, World

INTERRUPTED = 130

WORLD_FLAGS = {
    "antennas": Flag(int, "M, the base station's antennas. Default 10."),
    "users": Flag(int, "K, the users. Default 6."),
    "eves": Flag(int, "E, the eavesdroppers' antennas in all. Default 1."),
    "subcarriers": Flag(int, "F, the subcarriers. Default 1."),
    "bandwidth_mhz": Flag(float, "The band that the subcarriers span. Default 20."),
    "delay_spread_ns": Flag(float, "The rms delay spread of the scatter. Default 50."),
    "model": Flag(str, "The channel model: rician (the default), paper or few-path."),
    "direct": Flag(bool, "Add direct paths from the base station."),
    "cascaded": Flag(bool, "Send cascaded estimates instead of factored ones."),
    "rate": Flag(float, "Steps of the channel, and so estimates, a second. Default 500."),
    "correlation": Flag(
        float, "Of the fading, from step to step; 1 is still. Default 0.999, or 1 if sounding."
    ),
    "error": Flag(float, "Relative error of each estimate, as --delta means it. Default 0."),
    "eve_error": Flag(float, "The same for Eve's channel. Default: as --error."),
    "error_model": Flag(str, "bounded or gaussian. Default: gaussian in mode outage, and otherwise bounded."),
    "sounding": Flag(bool, "Send no estimates: the daemon learns the channel from probes."),
    "sound_reading": Flag(
        str,
        "What the radio measures: coherent (the default), free-phase or power. Implies --sounding, and "
        "power makes the default one antenna and one user.",
    ),
    "pilot_snr_db": Flag(float, "SNR of each value in a probe's measurement. Default 30."),
    "seed": Flag(int, "Seed of the placement, the fading and the noise. Default 0."),
}
world_flags: Callable[[Command], Command] = flag_group("world", WORLD_FLAGS)


def check_seconds(seconds: float) -> None:
    if not seconds > 0:
        raise InputError(f"seconds is {seconds:g}, but must be above 0")


def stop_on_signals() -> threading.Event:
    """Return an event that Ctrl-C, SIGTERM or a closed terminal sets, so that the run ends in good order."""
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: stop.set())
    return stop


def run_with_progress(
    world: "World", seconds: float, stop: threading.Event, observer: "Observer | None" = None
) -> dict[str, Any]:
    bar = progress_bar()
    # Drawing from another thread would take the interpreter from the loop that is being timed.
    bar.live.auto_refresh, bar.live.transient = False, True
    bar.disable = not bar.console.is_terminal
    with bar:
        task = bar.add_task("Seconds", total=math.ceil(seconds) if math.isfinite(seconds) else None)

        def show(elapsed_s: float) -> None:
            if int(elapsed_s) > bar.tasks[0].completed:
                bar.update(task, completed=int(elapsed_s), refresh=True)

        report = world.run(seconds, stop, show, observer)
    if report is None:
        raise typer.Exit(INTERRUPTED)
    return report
