"""Plain data, its validation and its scoring. Imports nothing from the rest of irsctl."""
