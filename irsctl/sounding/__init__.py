"""Learning the channel by stepping the surface through known patterns."""
