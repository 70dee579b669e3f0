"""`diagnose` blames a rule for its own faults, and not for the condition of A."""

import numpy as np
import pytest
import scipy.sparse
from systems import normal

from oocsolve import InputError, diagnose

ILL_CONDITIONED = {
    "long columns": normal(30, 8) * np.geomspace(1, 1e-9, 8),
    "long rows": scipy.sparse.csr_array(normal(8, 8) * np.geomspace(1, 1e-12, 8)[:, np.newaxis]),
    "powers": np.vander(np.linspace(0, 1, 30), 12),
}


class FirstThree:
    def select(self, group, x, state, rng):
        return int(rng.integers(3)), state


@pytest.mark.parametrize("action", ["row", "column"])
@pytest.mark.parametrize("matrix", ILL_CONDITIONED)
def test_only_a_faulty_rule_fails_to_explore_an_ill_conditioned_matrix(matrix, action):
    for rule in "cyclic", "max_residual":
        assert diagnose(rule, ILL_CONDITIONED[matrix], action=action, trials=1).findings == ()
    assert not diagnose(FirstThree(), ILL_CONDITIONED[matrix], action=action, trials=1).explores


@pytest.mark.parametrize("name", ["memory", "exploration"])
def test_a_declared_constant_that_is_no_number_is_named(name):
    rule = FirstThree()
    setattr(rule, name, "1")
    with pytest.raises(InputError, match=f"The rule's {name} must be"):
        diagnose(rule, normal(5, 3))
