"""Scenarios, and the radio world that closes the loop."""
