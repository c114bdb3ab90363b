"""`irsctl radio`: joins a daemon to a flowgraph of stock GNU Radio blocks."""
