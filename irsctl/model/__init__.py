"""Plain data, its validation, and safe text and file handling. Imports nothing from the rest of irsctl."""
