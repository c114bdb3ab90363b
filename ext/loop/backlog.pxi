# Recording takes longer than a solve, so it waits until the pattern or the decision has left.

cimport cython


@cython.final
cdef class Backlog:
    """What the recording has yet to be told, in order. It stays empty unless `record_message` is set."""

    cdef object record_message
    cdef list entries

    def __init__(self):
        self.entries = []

    cdef add_direct_solve(self, solver, arrival, bytes states, decision):
        if self.record_message is not None:
            self.entries.append((solver, arrival, states, decision))

    cdef add_message(self, bytes frame):
        self.entries.append(frame)

    cdef flush(self):
        if not self.entries:
            return
        entries, self.entries = self.entries, []
        for entry in entries:
            if type(entry) is bytes:
                self.record_message(entry)
            else:
                solver, arrival, states, decision = entry
                solver._note_direct(arrival.channel, states, decision.read())
