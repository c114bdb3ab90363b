from irsctl.boards.opensourceris.states import opensourceris_states

__all__ = ["opensourceris_states"]
