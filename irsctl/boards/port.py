from irsctl.boards.transports.serial_port import Port

__all__ = ["Port"]
