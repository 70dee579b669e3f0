"""From the factor of a regression to its `Model`: the names, the estimates in their order, and what predicts."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from oocsolve.core.counter import IO
from oocsolve.core.types import Array
from oocsolve.errors import InputError
from oocsolve.regression.estimating.estimates import Sample, least_squares, with_ridge
from oocsolve.regression.estimating.moments import Moments
from oocsolve.regression.estimating.root import Root
from oocsolve.regression.model import Model
from oocsolve.regression.options import Estimator
from oocsolve.regression.predicting import Effects, Predictor
from oocsolve.regression.reading.coding import Coding
from oocsolve.regression.reading.design import Design
from oocsolve.storage.tables.columns import INTERCEPT
from oocsolve.storage.tables.wording import listed, quoted

if TYPE_CHECKING:
    from oocsolve.regression.absorbing.effects import Absorption


@dataclass(frozen=True, eq=False)
class Terms:
    """The columns that get a coefficient, in the order of the factor: the intercept, dense columns, sparse columns."""

    design: Design
    coding: Coding
    names: list[str]
    sparse: Array
    """The column of the moments that each sparse term is."""
    order: Array
    """The terms in the order in which they are reported, which is that of the predictors."""

    @classmethod
    def of(cls, design: Design, coding: Coding) -> Terms:
        places = {name: place for place, name in enumerate(design.predictors)}
        terms = [(-1, INTERCEPT)] * design.intercept
        terms += [(places[name], entry) for name in design.dense + design.sparse for entry in design.expanded((name,))]
        sparse, has_constant = list(range(len(design.sparse))), design.intercept or bool(design.absorbed)
        for name, category in coding.categories().items():
            # Without a constant, the first category needs no reference level, and its levels then add up to one.
            for code, text in category.in_order()[has_constant:]:
                terms.append((places[name], f"{name}[{text}]"))
                sparse.append(category.columns[code])
            has_constant = True
        order = np.argsort([place for place, _ in terms], kind="stable")
        return cls(design, coding, [name for _, name in terms], np.array(sparse, int), order)


@dataclass(frozen=True, eq=False)
class Factored:
    """A regression that is ready to be estimated."""

    terms: Terms
    moments: Moments
    """Those of the data as it was read, before any effects were removed."""
    root: Root
    sample: Sample
    absorption: Absorption | None = None


def assemble(factored: Factored, estimator: Estimator) -> Model:
    terms, moments, root, sample = factored.terms, factored.moments, factored.root, factored.sample
    if not np.isfinite(moments.upper).all():
        raise InputError("The values or the weights are so large that their sums overflow. Change their units.")
    if estimator.ridge:
        estimates = with_ridge(root, sample, None if estimator.ridge == "auto" else float(estimator.ridge))
    else:
        estimates = least_squares(root, sample)
    x, errors, targets = estimates.solution.x, estimates.errors, terms.design.target_names
    coefficients = root.about_zero(x, slice(0, len(x)))
    coefficients[root.constant] += root.target_origin
    if factored.absorption is not None and not factored.absorption.converged:
        errors = np.full(errors.shape, np.nan)
    totals = moments.spreads(len(targets), centred=root.spans_constant or factored.absorption is not None)
    r_squared = 1 - (estimates.solution.residual_norms / np.where(totals > 0, totals, np.nan)) ** 2
    kind = "clustered" if sample.clusters else estimator.errors
    one = len(targets) == 1
    collinear = [] if estimator.ridge else [terms.names[i] for i in terms.order if not root.kept[i]]
    return Model(
        names=tuple(terms.names[place] for place in terms.order),
        targets=targets,
        coefficients=coefficients[terms.order, 0] if one else coefficients[terms.order],
        standard_errors=errors[terms.order, 0] if one else errors[terms.order],
        errors="withheld" if estimator.ridge else kind,
        degrees_of_freedom=estimates.degrees_of_freedom,
        r_squared=float(r_squared[0]) if one else r_squared,
        ridge=float(estimates.ridges[0]) if one else estimates.ridges,
        rows=moments.rows,
        dropped_rows=moments.dropped,
        added_rows=moments.rows,
        warnings=(*_warnings(factored, estimator, collinear), *estimates.warnings),
        io=IO(),
        _predictor=_predictor(factored, x, collinear),
    )


def _warnings(factored: Factored, estimator: Estimator, collinear: list[str]) -> Iterator[str]:
    terms, absorption = factored.terms, factored.absorption
    yield from terms.coding.warnings()
    if collinear:
        advice = ""
        if terms.design.categories and terms.design.dense and not (terms.design.intercept or absorption):
            advice = " A column far from zero, such as a timestamp, can cause this. Centre it, or fit an intercept."
        yield (
            f"Collinear with the {'absorbed effects or the ' * bool(absorption)}other columns: {listed(collinear)}. "
            f"Such a column is left out of the fit, so its coefficient is 0 and its standard error is NaN.{advice}"
        )
    if absorption is not None and not absorption.converged:
        yield (
            "The absorbed effects did not converge, because too few rows link their levels. The coefficients may be "
            "wrong, and their standard errors are withheld. Absorb fewer factors, or coarser ones."
        )
    if (cluster := terms.design.cluster) in terms.design.categories and not estimator.ridge:
        yield (
            f"Each level of {quoted(str(cluster))} is a single cluster, whose residuals sum to zero. So the standard "
            "errors of those levels and of the intercept are far too small. Those of the other columns are valid."
        )
    if len(terms.design.absorbed) > 2 and not estimator.ridge:
        yield (
            "With more than two absorbed factors, only levels that are redundant within a pair of factors are "
            "counted as such. If there are others, the standard errors are slightly too large."
        )


def _doubts_of_predictions(factored: Factored, collinear: list[str]) -> Iterator[str]:
    if collinear:
        yield (
            f"The fit left out {listed(collinear)} as collinear. A prediction is arbitrary for a row in which such a "
            "column does not follow from the others as it did in the fit."
        )
    if factored.absorption is not None and not factored.absorption.converged:
        yield "The absorbed effects of the fit did not converge, so the predictions may be wrong."


def _predictor(factored: Factored, x: Array, collinear: list[str]) -> Predictor:
    terms, root, absorption = factored.terms, factored.root, factored.absorption
    design, first = terms.design, int(root.intercept)
    n_dense, n_targets = len(design.dense_names), x.shape[1]
    sparse = np.zeros((terms.coding.width, n_targets))
    sparse[terms.sparse] = x[first + n_dense :]
    effects = {name: Effects(each.levels, sparse[each.columns]) for name, each in terms.coding.categories().items()}
    origin = root.origin
    if absorption is not None:
        origin = factored.moments.origin
        for name in design.absorbed:
            values = absorption.effects[name] @ np.vstack([-x, np.eye(n_targets)])
            effects[name] = Effects(terms.coding.levels[name].texts(), values, absorption.components.get(name))
    return Predictor(
        design=design,
        origin=origin[:n_dense],
        at_origin=origin[n_dense:] + (x[0] if first else 0),
        dense=x[first : first + n_dense],
        sparse=sparse[: len(design.sparse)],
        effects=effects,
        warnings=tuple(_doubts_of_predictions(factored, collinear)),
    )
