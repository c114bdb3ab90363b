"""How a board is reached."""
