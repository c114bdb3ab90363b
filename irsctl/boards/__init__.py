"""One small Board interface, and a driver for each kind of board."""
