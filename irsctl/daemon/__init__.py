"""The daemon: its settings, sockets, requests, log, metrics and status, round the native loop."""
