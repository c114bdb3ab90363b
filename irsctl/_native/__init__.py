"""The compiled modules, each named as its source in ext/ is."""
