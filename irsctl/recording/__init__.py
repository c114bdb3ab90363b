"""Recordings of a daemon: their format, the recorder and the replay."""
