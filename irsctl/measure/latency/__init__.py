"""The latency profile. docs/latency.md defines each figure."""
