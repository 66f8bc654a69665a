import numpy as np
import pytest

from tests import sweeps


@pytest.mark.parametrize("name", sweeps.FAMILIES)
def test_a_sweep_needs_a_fifth_of_the_warm_started_loops_work(name, monkeypatch):
    """The loop runs over a fifth of the stops, to save time."""
    family = sweeps.FAMILIES[name](np.random.default_rng(7))
    ours, _ = sweeps.measure(family, sweeps.continued)
    monkeypatch.setattr(sweeps, "STOPS", sweeps.STOPS[:40])
    loop, _ = sweeps.measure(family, sweeps.warm_started)
    assert ours < loop
