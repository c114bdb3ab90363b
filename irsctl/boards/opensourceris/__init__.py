"""The OpenSourceRIS board, with its own firmware."""
