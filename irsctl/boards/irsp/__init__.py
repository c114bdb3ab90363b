"""Boards that run irsctl's own firmware. Their driver is native: ext/boards/irsp_driver.pyx."""
