"""Stream b − Ax to a file."""

from __future__ import annotations

from oocsolve.core.types import Array, Steps
from oocsolve.driver.problem import OpenProblem
from oocsolve.linalg.candidate import Candidate
from oocsolve.linalg.system import System
from oocsolve.paging.scale import Scale, shifted
from oocsolve.storage.output import Destination


def write_residuals(
    problem: OpenProblem, system: System, scale: Scale, answer: Candidate, destination: Destination
) -> Steps[None]:
    """Write b − Ax for the answer. That takes a pass, unless verification has kept the residual."""
    n_rows, sample = system.shape[0], problem.present(answer.x[:1])
    with destination.writing() as out:
        writer = out.dense((n_rows, *sample.shape[1:]), sample.dtype)

        def write(start: int, residual: Array) -> None:
            writer.write(start, problem.present(shifted(residual, scale.rhs)))

        if answer.check is not None and answer.check.residual_vector is not None:
            write(0, answer.check.residual_vector)
            return
        with system.stream(range(len(system.groups))) as groups:
            for group in groups:
                write(group.start, group.rhs - group.rows @ answer.x)
                yield
