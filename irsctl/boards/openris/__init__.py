"""The OpenRIS surface, through the server on its Raspberry Pi."""
