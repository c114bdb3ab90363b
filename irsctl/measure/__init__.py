"""Measurements: the latency profile, the soak, the benchmark and the figures."""
