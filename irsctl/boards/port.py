from irsctl.boards.transports.serial_port import SerialTransport as Port

__all__ = ["Port"]
