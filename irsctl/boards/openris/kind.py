from irsctl.boards.kind import Kind
from irsctl.boards.openris.driver import OpenRisBoard
from irsctl.boards.openris.states import openris_states

KIND = Kind(
    lambda transport, config, reflections, _: OpenRisBoard(
        transport,
        tiles=config.tiles,
        tile_columns=config.tile_columns if config.tiles > 1 else 1,
        polarisation=config.polarisation,
        reflections=reflections,
        timeout_ms=config.timeout_ms,
    ),
    baud=None,
    states=openris_states,
    tcp_number=13_591,
)
