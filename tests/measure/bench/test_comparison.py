import msgspec
import pytest

import irsctl
from irsctl import InputError, Settings
from irsctl.measure.bench import comparison, methods
from irsctl.measure.bench.cases import scenario_cases
from irsctl.measure.bench.endurance import is_valid
from irsctl.measure.bench.scoring import Score, share
from irsctl.simulation.scenario import Scenario

(CASE,) = scenario_cases(Scenario(M=4, N=8, K=2, model="rician"), 1, 0)


def test_warm_run_ends_on_the_channel_that_the_other_methods_get():
    run = comparison.warm_run(CASE, Settings(), 0.99)
    assert (run[-1][0].users == CASE.channel.users).all()
    assert (run[0][0].users != CASE.channel.users).all()


def test_serving_fewer_users_does_not_pass_for_less_power():
    own, others = [Score(None, 2.0, 3), Score(None, 0.1, 2)], [Score(None, 1.0, 3), Score(None, 9.0, 3)]
    assert share(own, others, Settings(mode="unknown-eve")) == 0.5


def test_missing_pymanopt_is_noted_or_refused(monkeypatch):
    monkeypatch.setattr(methods, "find_spec", lambda name: None)
    chosen, notes = methods.choose_methods(None, Settings(), [CASE.channel])
    assert set(chosen) == set(methods.METHODS) - {"pymanopt", "warm-perfect", "warm-robust"}
    assert notes == ["pymanopt is not installed: pip install pymanopt"]
    with pytest.raises(InputError, match="not installed"):
        methods.choose_methods(["pymanopt"], Settings(), [CASE.channel])


def test_an_overspent_or_overstated_design_is_not_valid():
    design = irsctl.solve(CASE.channel)
    assert is_valid(CASE.channel, design, Settings())
    for change in ({"W": 1.01 * design.W}, {"ssr": design.ssr + 0.01}):
        assert not is_valid(CASE.channel, msgspec.structs.replace(design, **change), Settings())
