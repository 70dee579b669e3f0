"""The coefficients of a regression and their standard errors, from its factor and any further passes."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from oocsolve.core.types import Array
from oocsolve.linalg.pacing import pieces
from oocsolve.regression.estimating.arithmetic import column_norms
from oocsolve.regression.estimating.refinement import Doubt, Solution, refine
from oocsolve.regression.estimating.ridge import shrink
from oocsolve.regression.estimating.root import Root
from oocsolve.regression.estimating.sandwich import Clusters, sandwich_errors
from oocsolve.regression.reading.rows import Pass

# The rows are read again if the estimate of a relative error is above this, which is a digit short of the eight that
# are promised.
_REFINE_ABOVE = 1e-9
# If the rows cannot be read again, a warning is due above this relative error, and standard errors are withheld above
# the next.
_WARN_ABOVE, _WITHHOLD_ABOVE = 1e-5, 0.1
_PANEL = 128


@dataclass(frozen=True)
class Sample:
    """What the standard errors depend on, beside the factor."""

    rows: int
    absorbed: int
    """The degrees of freedom of the absorbed effects."""
    entries: int
    """The nonzeros of the sparse columns."""
    robust: bool
    clusters: Clusters | None
    read: Pass | None
    """A pass over the rows, with their sparse columns in the factor's order. None if they are gone."""


@dataclass(frozen=True, eq=False)
class Estimates:
    """The results for the columns of a `Root`, with a column for each target."""

    solution: Solution
    """About the root's origin."""
    errors: Array
    """About zero, so that the first is that of the intercept as it is reported."""
    ridges: Array
    degrees_of_freedom: int
    """Those of the t distribution."""
    warnings: tuple[str, ...]


def with_ridge(root: Root, sample: Sample, ridge: float | None) -> Estimates:
    """The estimates with this ridge, or with the best one for None."""
    shrunk = shrink(root, ridge, sample.rows - sample.absorbed)
    caution = "A ridge biases the coefficients, so standard errors, p-values and intervals are withheld."
    withheld = np.full(shrunk.x.shape, np.nan)
    return Estimates(Solution(shrunk.x, shrunk.residual_norms), withheld, shrunk.ridges, 0, (*shrunk.warnings, caution))


def least_squares(root: Root, sample: Sample) -> Estimates:
    solution, inverse = Solution(root.solve(root.side), root.residual_norms), root.inverse()
    doubt, freedom = Doubt.of(root, inverse, solution), sample.rows - sample.absorbed - root.rank
    if refined := sample.read is not None and doubt.exceeds(solution, _REFINE_ABOVE):
        assert sample.read is not None
        solution = refine(root, inverse, solution, sample.read)
    errors, warnings = np.full(solution.x.shape, np.nan), []
    if freedom <= 0:
        warnings.append("Every row is fitted exactly, which leaves no degrees of freedom for standard errors.")
    elif sample.clusters is not None and sample.clusters.count < 2:
        warnings.append("All rows are in one cluster, so there are no clustered standard errors.")
    else:
        errors = _errors(root, inverse, solution, sample, freedom)
        errors[~root.kept] = np.nan
        if doubt.spreads > _WARN_ABOVE:
            warnings.append(
                "A level or a sparse column is so nearly collinear with the other columns that standard errors may be "
                f"off by a relative {doubt.spreads:.0e}. If a column is far from zero, as a timestamp is, centre it."
            )
        if not refined:
            warnings += _lost_digits(doubt, solution, errors)
            errors[:, doubt.residuals > _WITHHOLD_ABOVE] = np.nan
    degrees = max(freedom, 0) if sample.clusters is None else sample.clusters.count - 1
    return Estimates(solution, errors, np.zeros_like(solution.residual_norms), degrees, tuple(warnings))


def _errors(root: Root, inverse: Array, solution: Solution, sample: Sample, freedom: int) -> Array:
    """Classical errors, HC1 or CR1."""
    if not sample.robust and sample.clusters is None:
        spreads = column_norms(inverse.T)
        for rows in pieces(slice(root.constant.start, root.constant.stop), _PANEL):
            spreads[rows] = column_norms(root.about_zero(inverse, rows).T)
        return np.outer(spreads, solution.residual_norms / math.sqrt(freedom))
    assert sample.read is not None
    count = sample.rows if sample.clusters is None else sample.clusters.count
    correction = count / (count - 1) * (sample.rows - 1) / freedom
    return sandwich_errors(root, inverse, solution, sample.read, sample.clusters, sample.entries) * math.sqrt(
        correction
    )


def _lost_digits(doubt: Doubt, solution: Solution, errors: Array) -> list[str]:
    """Warnings for a solution that could not be refined."""
    advice = "A second pass would restore them: fit the rows from a file, without --state."
    warnings = []
    if (doubt.coefficients > _WARN_ABOVE * np.fmax(abs(solution.x), errors)).any():
        warnings.append(f"The columns are so nearly collinear that some coefficients may have few digits. {advice}")
    if (worst := doubt.residuals.max()) > _WARN_ABOVE:
        outcome = "are withheld" if worst > _WITHHOLD_ABOVE else "have few correct digits"
        warnings.append(
            f"The categories or sparse columns leave so little of a target that its standard errors {outcome}. {advice}"
        )
    return warnings
