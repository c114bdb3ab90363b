from irsctl.boards.irsp.handshake import SEQ_MASK, claim_seq

__all__ = ["SEQ_MASK", "claim_seq"]
