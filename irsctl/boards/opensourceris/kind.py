from irsctl.boards.kind import Kind
from irsctl.boards.opensourceris.driver import OpenSourceRisBoard
from irsctl.boards.opensourceris.states import opensourceris_states

KIND = Kind(
    lambda transport, config, reflections, _: OpenSourceRisBoard(
        transport,
        reflections=reflections,
        read_back_every=config.read_back_every,
        timeout_ms=config.timeout_ms,
    ),
    baud=115_200,
    states=opensourceris_states,
)
