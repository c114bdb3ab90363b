"""The control socket: status, changes of settings, stage times and soundings."""

from collections import deque
from collections.abc import Callable
from time import monotonic_ns

import zmq

from irsctl._native.loop import Controller
from irsctl.daemon.log import Journal
from irsctl.daemon.status import describe_settings
from irsctl.model import cautions
from irsctl.model.errors import InputError, RunError, printable
from irsctl.wire import messages
from irsctl.wire.messages import VERSION, Refusal, SettingsRequest, SoundRequest, Status

_MOST_WAITING = 256
_COLLECT_NS = 1_000_000


class Control:
    def __init__(
        self,
        socket: zmq.Socket[bytes],
        controller: Controller,
        status: Callable[[], Status],
        journal: Journal,
    ) -> None:
        self._socket, self._controller, self._status = socket, controller, status
        self._journal = journal
        self._counters = controller.tally.counters
        self._waiting: deque[list[bytes]] = deque(maxlen=_MOST_WAITING)
        self._deferred: deque[list[bytes]] = deque(maxlen=_MOST_WAITING)

    def serve(self, solving: bool = False) -> bool:
        """Answer one request, if there is one, and return whether there was.

        While `solving`, a request that would change the controller waits for a later call.
        """
        self._collect()
        queue = self._deferred if self._deferred and not solving else self._waiting
        if not queue:
            return False
        frames = queue.popleft()
        # A REQ client puts an empty frame before its request. A DEALER need not.
        split = frames.index(b"") + 1 if b"" in frames[:-1] else 1
        try:
            if len(frames) != split + 1 or len(frames[split]) > messages.MAX_MESSAGE_BYTES:
                raise InputError("a request is one frame of at most 64 MiB")
            request = messages.REQUESTS.read(frames[split])
            if solving and isinstance(request, SettingsRequest | SoundRequest):
                self._keep(self._deferred, frames)
                return True
            reply = self._answer(request)
        except (InputError, RunError) as error:
            self._counters["refused_requests"] += 1
            reply = Refusal(VERSION, str(error), isinstance(error, InputError))
        self._socket.send_multipart([*frames[:split], messages.encode(reply)], zmq.NOBLOCK)
        return True

    def _collect(self) -> None:
        """Empty libzmq's queue, which has no limit of its own."""
        end_ns = monotonic_ns() + _COLLECT_NS
        while self._socket.poll(0):
            self._counters["requests"] += 1
            self._keep(self._waiting, self._socket.recv_multipart())
            if monotonic_ns() > end_ns:
                break

    def _keep(self, queue: deque[list[bytes]], frames: list[bytes]) -> None:
        self._counters["shed"] += len(queue) == queue.maxlen
        queue.append(frames)

    def _answer(self, request: messages.Request | None) -> messages.Reply:
        controller = self._controller
        match request:
            case messages.StatusRequest():
                return self._status()
            case messages.TimingsRequest(cursor=cursor):
                return controller.timings.since(cursor)
            case messages.SoundingRequest(channel=channel):
                return controller.sounder.progress(channel)
            case SoundRequest(options=options):
                controller.start_sounding(options, monotonic_ns())
                return controller.sounder.progress()
            case SettingsRequest(settings=changes):
                controller.configure(changes)
                shown = describe_settings(controller.planner)
                if changes:
                    self._counters["settings_changes"] += 1
                    told = ", ".join(f"{name} = {printable(shown[name], 100)}" for name in changes)
                    self._journal.event(f"settings changed: {told}")
                    controller.tally.notices += cautions.of_settings(controller.planner.asked, changes)
                return messages.SettingsReply(VERSION, shown)
        raise InputError(f"kind must be one of {', '.join(messages.REQUESTS.kinds)}")
