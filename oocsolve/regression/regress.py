"""`regress`: a linear model of a table or a matrix of any length."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from oocsolve.core.types import PathLike
from oocsolve.errors import InputError
from oocsolve.regression.budget import Budget
from oocsolve.regression.fitting import fit
from oocsolve.regression.growing import check_same, grow
from oocsolve.regression.model import Model
from oocsolve.regression.options import Estimator, ReadOptions
from oocsolve.regression.reading.design import Roles
from oocsolve.regression.reading.opening import open_data
from oocsolve.storage.output import check_output
from oocsolve.storage.output.locks import taking_turns
from oocsolve.storage.tables.libraries import library_of
from oocsolve.storage.tables.options import TableOptions, as_names


def regress(
    data: Any,
    target: Any,
    *,
    columns: str | Iterable[str] | None = None,
    categories: str | Iterable[str] = (),
    absorb: str | Iterable[str] = (),
    weights: Any = None,
    intercept: bool = True,
    ridge: float | str = 0.0,
    errors: str = "classical",
    cluster: str | None = None,
    drop_missing: bool = False,
    memory: float | str | None = None,
    state: PathLike | None = None,
    keep_alike: bool = False,
    time_unit: str | None = None,
    workers: int | None = None,
    scratch: PathLike | None = None,
    strict: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header_row: int | None = None,
) -> Model:
    """Fit a linear model by least squares, in memory that does not grow with the rows.

    data: A table (files, a folder, a pattern, "-" or a data frame), or any matrix that `solve` takes.
    target: The name of a column, or several names. It may also be a vector, and for a matrix it must be.
    columns: The predictors, in order. By default, all columns that have no other role. Text is a category.
    categories: Predictors that get a coefficient for each level but the first in sorted order.
    absorb: Columns whose levels get a fixed effect, which is neither listed nor given a standard error.
    weights: The name of a column, or a vector. The sum of w·r² is minimised, and zero leaves a row out.
    intercept: Fit a constant. Absorbed effects take its place.
    ridge: Add ridge·‖x‖² for all coefficients but the intercept. "auto" chooses it by generalised cross-validation.
    errors: "classical", or "robust" to heteroskedasticity (HC1).
    cluster: The name of a column within whose levels the residuals may be correlated (CR1).
    drop_missing: Leave out the rows that lack a value in a column in use, instead of refusing them.
    state: Add the rows to the model in this file, unless it holds them already, and fit all of its rows. Once the file
        exists, `target` may be None for the same columns as before, and `data` may be None to add nothing.
    keep_alike: With `state`, count a file even if one at another path has the same rows.
    time_unit: The unit, such as "days", in which dates and times are numbers.

    The other options are those of `solve` and `convert`.
    """
    estimator = Estimator(ridge, errors, drop_missing)
    options = ReadOptions(memory, workers, scratch, strict, storage_options, delimiter, decimal, encoding, header_row)
    for option, given in {"categories": categories, "absorb": absorb, "cluster": cluster}.items():
        if library_of(given) is not None:
            raise InputError(f"{option} takes names of columns, not their values. Put the values in the table.")
    if cluster is not None and len(as_names(cluster)) != 1:
        raise InputError("cluster must be the name of one column. Errors cannot be clustered in several ways at once.")
    roles = Roles(
        columns=None if columns is None else as_names(columns),
        categories=as_names(categories),
        absorb=as_names(absorb),
        cluster=None if cluster is None else as_names(cluster)[0],
        intercept=bool(intercept),
        time_unit=TableOptions(time_unit=time_unit).time_unit,
    )
    if isinstance(target, list | tuple) and not target:
        target = None
    if state is not None:
        return _regress_growing(Path(state), data, target, weights, roles, estimator, options, keep_alike)
    if keep_alike:
        raise InputError("--keep-alike is an option of --state. Without --state, every file is counted.")
    _check_given(data, target)
    with open_data(data, roles, options, target, weights) as (opened, roles):
        model = fit(opened, Budget(opened.design(roles), estimator, options))
    return replace(model, io=options.opening.counter.reading())


def _regress_growing(
    path: Path,
    data: Any,
    target: Any,
    weights: Any,
    roles: Roles,
    estimator: Estimator,
    options: ReadOptions,
    keep_alike: bool,
) -> Model:
    needing_rows = {
        "--absorb": roles.absorb,
        "--cluster": roles.cluster,
        "--errors robust": estimator.errors == "robust",
    }
    for flag in (flag for flag, given in needing_rows.items() if given):
        raise InputError(
            f"{flag} needs all rows at once, and --state keeps none of them. Leave out --state and fit all the files"
            f"{', or use --categories in place of --absorb' * (flag == '--absorb')}."
        )
    path = check_output(path, overwrite=True)
    with taking_turns(path), ExitStack() as stack:
        saved = Model.load(path, memory=options.budget) if path.exists() else None
        ledger, design = saved._resumed(path) if saved else (None, None)
        loses_ridge = saved is not None and saved.errors == "withheld" and not estimator.ridge
        del saved
        if design is None:
            _check_given(data, target)
        elif target is None or data is None:
            if roles != Roles() or weights is not None or target is not None:
                raise InputError(
                    f"The columns and options of the model in {path} are fixed. Give none of them, "
                    "or give all of them again with the data and the target."
                )
            roles = Roles(targets=design.targets, columns=design.predictors)
        opened = None
        if data is not None:
            opened, roles = stack.enter_context(open_data(data, roles, options, target, weights))
            check_output(path, overwrite=True, inputs=opened.paths)
            if design is None:
                design = opened.design(roles)
            elif target is not None:
                check_same(design, opened.design(roles), path)
        assert design is not None
        model = grow(ledger, opened, Budget(design, estimator, options, growing=True), keep_alike=keep_alike)
        model = replace(model, io=options.opening.counter.reading())
        if loses_ridge:
            caution = f"The model in {path} had a ridge, and this fit has none. To keep one, give --ridge each time."
            model = replace(model, warnings=(*model.warnings, caution))
        if data is not None:
            model.save(path)
    return model


def _check_given(data: Any, target: Any) -> None:
    if data is None:
        raise InputError("The data is missing. For example: oocsolve regress table.csv --target y")
    if target is None:
        raise InputError("The target is missing. Name its column with --target, or for a matrix give a vector.")
