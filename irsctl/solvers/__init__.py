"""The real-time solvers: thin Python over the native engine."""
