from hypothesis import settings

pytest_plugins = ["irsctl.emulator.fixtures"]

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
