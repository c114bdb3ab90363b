"""Drivers that users write: finding them, and running the blocking kind beside the loop."""
