"""The signals that stop the daemon with a last hold."""

import signal

# A shell starts background jobs with the first two ignored, but whoever sends one means it.
_ALWAYS = (signal.SIGINT, signal.SIGQUIT, signal.SIGTERM)
_OTHERS = ("HUP", "USR1", "USR2", "ALRM", "VTALRM", "PROF", "XCPU", "PWR", "POLL", "STKFLT")


def ending_signals() -> list[int]:
    """Return every signal that would end this process, can be caught, and does not report a crash.

    One that is ignored, as SIGHUP is under `nohup`, or that a profiler has taken, is left as it is.
    """
    others = [getattr(signal, f"SIG{name}") for name in _OTHERS if hasattr(signal, f"SIG{name}")]
    if hasattr(signal, "SIGRTMIN"):
        others += range(signal.SIGRTMIN, signal.SIGRTMAX + 1)
    return [*_ALWAYS, *(number for number in others if signal.getsignal(number) == signal.SIG_DFL)]
