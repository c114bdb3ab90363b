"""What travels on the three sockets, and the client that speaks it. Nothing here needs the daemon."""
