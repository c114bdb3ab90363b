"""The real controller on a virtual clock: what beams gain by not waiting for a slow board."""

from irsctl import Settings
from irsctl._native.loop import Arrival, DecisionFrame
from irsctl.boards.board import Board, BoardInfo
from irsctl.daemon.assembly import make_controller
from irsctl.daemon.config import LoopOptions
from irsctl.simulation.scenario import Scenario
from irsctl.simulation.score import Scorer
from irsctl.wire.messages import Hold
from tests.daemon.support import as_message

ELEMENTS, BITS = 256, 2
CORRELATION = 0.95  # a fast channel: the gain shrinks to nothing as the channel comes to rest
TICK_NS, ESTIMATE_NS = 100_000, 1_000_000
# At 115200 baud, a frame of about 72 bytes goes out, and the beams follow the latch by a reply of about 8.
WIRE_NS, REPLY_NS = 6_300_000, 700_000


class SlowBoard(Board):
    def __init__(self, scorer):
        super().__init__()
        self.info = BoardInfo("irsp", "test", ELEMENTS, BITS, 16)
        self.confirmed, self.ready, self.scorer = bytes(ELEMENTS), True, scorer

    def send(self, states, now_ns):
        self.in_flight, self.ready, self.sent_ns = states, False, now_ns

    def service(self, now_ns):
        if self.in_flight and now_ns == self.sent_ns + WIRE_NS:
            self.scorer.add(now_ns, self.in_flight)
        if self.in_flight and now_ns == self.sent_ns + WIRE_NS + REPLY_NS:
            self.confirmed, self.in_flight, self.ready = self.in_flight, None, True

    def close(self):
        pass


def run(**options):
    settings = Settings(bits=BITS)
    scorer, channels = Scorer(settings), Scenario(N=ELEMENTS, model="rician").drift(0, CORRELATION)
    board = SlowBoard(scorer)
    scorer.add(0, board.confirmed)
    controller = make_controller(board, settings, LoopOptions(**options))
    for now in range(0, 200 * ESTIMATE_NS, TICK_NS):
        board.service(now)
        if now % ESTIMATE_NS == 0:
            channel = next(channels)
            scorer.add(now, channel)
            controller.offer(Arrival(channel, now // ESTIMATE_NS, now))
        while (action := controller.step(now)) is not None:
            if isinstance(action, bytes):
                board.send(action, now)
            elif isinstance(action, DecisionFrame | Hold):
                scorer.add(now, as_message(action))
            controller.done(now)
    return scorer.report()


def test_beams_that_do_not_wait_for_the_board_deliver_more():
    switching, waiting = run(), run(wait_for_board=True)
    assert switching["delivered_ssr"] > 1.15 * waiting["delivered_ssr"]
    assert switching["checked_decisions"] > 4 * waiting["checked_decisions"]
    assert switching["broken_promises"] == 0 < waiting["broken_promises"]
