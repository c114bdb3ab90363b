"""irsctl._native.loop: an estimate's way from the socket to the board and the subscribers, without Python.

The parts make one extension, so that they call each other directly and share few pages of code: each runs
once in a cycle, on cold caches. Whatever is rare (a fault, a new layout, a sounding) calls into Python.
"""

from clock cimport MS, monotonic_ns, suspended_ns, unix_ns

include "sockets.pxi"
include "departure.pxi"
include "ring.pxi"
include "arrivals.pxi"
include "backlog.pxi"
include "plan.pxi"
include "tracker.pxi"
include "guard.pxi"
include "lease.pxi"
include "planner.pxi"
include "admission.pxi"
include "controller.pxi"
include "intake.pxi"
include "poll.pxi"
