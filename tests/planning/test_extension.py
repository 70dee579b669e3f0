"""A method that is written outside the package needs only its declaration and a line in the table."""

from dataclasses import dataclass

import numpy as np
import pytest
from systems import dense_answer, error, normal

from oocsolve import InputError, plan, solve
from oocsolve.core.saveable import saveable
from oocsolve.linalg.acceptance import Sensitivity
from oocsolve.linalg.candidate import Candidate
from oocsolve.methods import METHODS
from oocsolve.methods.base import Cost, Estimate, Handover, Method, Role, Solver
from oocsolve.paging.budget import MemoryNeeds


@dataclass(frozen=True)
class Diagonal(Method):
    """Solves a system whose columns are orthogonal, for which AᴴA is diagonal."""

    name = "diagonal"
    role = Role.DIRECT

    def refusal(self, problem):
        return "diagonal needs a tall matrix. Use auto." if problem.n_rows < problem.n_cols else None

    def memory_needs(self, problem):
        return MemoryNeeds(
            4 * problem.x_bytes, problem.pass_lane_bytes, problem.pass_row_bytes, problem.pass_group_bytes
        )

    def cost(self, problem):
        return Cost(sweeps=2)

    def start(self, system, state=None):
        return DiagonalSolver(system, state or DiagonalState())


@saveable("test.DiagonalState")
@dataclass
class DiagonalState:
    x: np.ndarray | None = None


class DiagonalSolver(Solver):
    def __init__(self, system, state):
        self.system, self.state = system, state

    def sensitivity(self):
        return Sensitivity(1 / np.sqrt(self.system.column_squares.min()), 1.0)

    def run(self):
        system = self.system
        if self.state.x is None:
            at_zero = yield from system.check(system.zeros())
            self.state.x = at_zero.gradient / system.objective.column_squares(system.column_squares)[:, None]
            yield Estimate(None, 0)
        check = yield from system.check(self.state.x)
        if not system.acceptance.met(check, trusted=False).all():
            return Handover("the columns are not orthogonal")
        return Candidate(self.state.x, check)


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(METHODS, "diagonal", Diagonal)


ORTHOGONAL, B = np.linalg.qr(normal(600, 200))[0] * np.arange(1, 201), normal(600)


@pytest.mark.parametrize("ridge", [0, 3.0])
def test_auto_chooses_it(ridge):
    planned, result = plan(ORTHOGONAL, B, ridge=ridge), solve(ORTHOGONAL, B, ridge=ridge)
    assert (planned.method, planned.fallbacks, result.method) == ("diagonal", ("qr", "lsqr"), "diagonal")
    assert error(result.x, dense_answer(ORTHOGONAL, B, ridge)) < 10 * result.error_estimate < 1e-10


def test_it_hands_over_to_a_method_that_solves_any_problem():
    result = solve(normal(600, 200), B)
    assert result.to_dict()["method_changes"] == ["Changed from diagonal to qr: the columns are not orthogonal."]
    assert error(result.x, dense_answer(normal(600, 200), B)) < 1e-12


def test_a_successor_that_does_not_exist_is_named(monkeypatch):
    monkeypatch.setattr(Diagonal, "hands_over_to", ("lsrq",))
    with pytest.raises(ValueError, match="diagonal hands over to 'lsrq'"):
        plan(ORTHOGONAL, B)


def test_what_it_refuses_goes_to_another_method():
    assert plan(ORTHOGONAL.T, B[:200]).method == "qr"
    with pytest.raises(InputError, match="needs a tall matrix"):
        solve(ORTHOGONAL.T, B[:200], method="diagonal")


def test_it_is_checkpointed_like_any_other(tmp_path):
    assert not solve(ORTHOGONAL, B, checkpoint=tmp_path, time_limit=1e-9, check=False).converged
    result = solve(ORTHOGONAL, B, checkpoint=tmp_path)
    assert (result.resumed, result.method) == (True, "diagonal")
    assert np.array_equal(result.x, solve(ORTHOGONAL, B).x)
