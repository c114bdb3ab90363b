"""A live page of a running daemon. It only reads, from a process of its own."""
