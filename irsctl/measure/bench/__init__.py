"""`irsctl bench`: rate and time beside the alternatives, and how the solver holds up in real time."""
