# Recording takes longer than a solve, so it waits until the pattern or the decision has left.

cimport cython


@cython.final
cdef class Backlog:
    """What the recorder, if there is one, has yet to be told, in order."""

    cdef object recorder
    cdef list entries

    def __init__(self):
        self.entries = []

    cdef add_solve(self, tracker, deltas, arrival, bytes given, decision, bytes chosen):
        if self.recorder is not None:
            self.entries.append((tracker, deltas, arrival, given, decision, chosen))

    cdef add_message(self, bytes frame):
        self.entries.append(frame)

    cdef flush(self):
        if not self.entries:
            return
        entries, self.entries = self.entries, []
        for entry in entries:
            if type(entry) is bytes:
                self.recorder.published(entry)
            else:
                tracker, deltas, arrival, given, decision, chosen = entry
                result = None if decision is None else (decision.read().W_bytes, chosen)
                self.recorder.solved(tracker, arrival.channel, given, result, deltas)
