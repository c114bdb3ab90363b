"""`thorough` is never below `normal`."""

import pytest

from irsctl import Scenario, Settings, solve
from irsctl.model.design import merit


@pytest.mark.slow
@pytest.mark.parametrize(("mode", "draws"), [("perfect", 12), ("robust", 3), ("unknown-eve", 3)])
def test_thorough_is_never_below_normal(mode, draws):
    settings, gains = Settings(mode=mode, bits=1), []
    for seed in range(draws):
        channel = Scenario(M=3, N=48, K=3, model="rician").draw(seed)
        normal, thorough = (solve(channel, settings, effort=each) for each in ("normal", "thorough"))
        gains.append(merit(thorough, settings) - merit(normal, settings))
    assert min(gains) >= 0
    assert max(gains) > 0
