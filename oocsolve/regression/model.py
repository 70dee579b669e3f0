"""A fitted linear model: its estimates, its predictions, and its forms for people and for files."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from oocsolve.core.checks import check_number
from oocsolve.core.counter import IO
from oocsolve.core.display import Display
from oocsolve.core.saveable import saveable
from oocsolve.core.sizes import format_size
from oocsolve.core.types import Array, PathLike
from oocsolve.errors import BudgetError, InputError
from oocsolve.regression import predicting
from oocsolve.regression.ledger import Ledger
from oocsolve.regression.options import ReadOptions
from oocsolve.regression.predicting import Predicted, Predictor
from oocsolve.regression.reading.design import Design
from oocsolve.result import finite_or_none
from oocsolve.storage.output.state_files import read_state, write_archive
from oocsolve.storage.tables.options import as_names

KIND = "model"
_HEADINGS = ("coefficient", "std. error", "t", "p", "2.5%", "97.5%")
_FORMATS = (".6g", ".4g", ".2f", ".3g", ".5g", ".5g")


@saveable("Model", renamed={"_predictor": "predictor", "_ledger": "ledger"})
@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """What `regress` returns. With several targets, each array has a last axis with an entry for each of them."""

    names: tuple[str, ...]
    """The name of each coefficient: `intercept`, a column's own, or `carrier[AS]` for a level."""
    targets: tuple[str, ...]
    coefficients: Array
    standard_errors: Array
    """NaN for a collinear column, and wherever a warning says that they are withheld."""
    errors: str
    """The kind of the standard errors: "classical", "robust", "clustered", or "withheld" under a ridge."""
    degrees_of_freedom: int
    """Those of the t distribution: the rows less the parameters, or the clusters less one."""
    r_squared: float | Array
    """The share of the target's variance that is explained, or of its mean square if the model has no constant."""
    ridge: float | Array
    """The ridge that was given, or that "auto" chose."""
    rows: int
    dropped_rows: int
    """The rows that were left out for a missing value or a weight of zero."""
    added_rows: int
    """The rows that this call added to a `state`. Without one, all rows."""
    warnings: tuple[str, ...]
    io: IO
    _predictor: Predictor
    _ledger: Ledger | None = None

    @property
    def p_values(self) -> Array:
        """The two-sided p-value of each coefficient against zero, by Student's t distribution."""
        from scipy.special import stdtr

        return np.asarray(2 * stdtr(self.degrees_of_freedom, -abs(self._t_values)))

    def intervals(self, level: float = 0.95) -> tuple[Array, Array]:
        """The lower and the upper ends of the coefficients' confidence intervals."""
        from scipy.special import stdtrit

        check_number(level, "level", positive=True, below=1)
        margin = stdtrit(self.degrees_of_freedom, (1 + level) / 2) * self.standard_errors
        return self.coefficients - margin, self.coefficients + margin

    def predict(self, data: Any, **options: Any) -> Array:
        """The prediction for each row of a table or a matrix, which is NaN where a value is missing or a level is new.

        Columns are matched by name, or by position in a matrix without names. The options are those with which
        `regress` reads: memory, workers, scratch, strict, storage_options, delimiter, decimal, encoding and header_row.
        """
        values = predicting.predict(self._predictor, data, ReadOptions(**options))
        return values[:, 0] if len(self.targets) == 1 else values

    def write_predictions(
        self, data: Any, path: PathLike, *, keep: str | Iterable[str] = (), overwrite: bool = False, **options: Any
    ) -> Predicted:
        """Like `predict`, but stream the predictions to a .csv, .json or .parquet file, after the `keep` columns.

        Returns the counts `rows`, `missing_values` and `new_levels`, with `warnings` and `io`.
        """
        reading = ReadOptions(**options)
        counts = predicting.write_predictions(self._predictor, data, path, as_names(keep), reading, overwrite=overwrite)
        return dataclasses.replace(counts, warnings=(*counts.warnings, *self._predictor.warnings))

    def to_frame(self) -> Any:
        """The table of coefficients as a pandas frame, indexed by name, and first by target if there are several."""
        try:
            import pandas  # type: ignore[import-untyped]
        except ImportError:
            raise InputError("to_frame needs the package pandas. Install it, or use to_dict.") from None
        labels, figures = self._table()
        return pandas.DataFrame(labels | figures).set_index(list(labels))

    def to_dict(self) -> dict[str, Any]:
        """The estimates and the facts of the fit as strict JSON values, with None in place of NaN."""
        lower, upper = self.intervals()
        arrays = {"coefficients": self.coefficients, "standard_errors": self.standard_errors, "p_values": self.p_values}
        figures = arrays | {"lower": lower, "upper": upper, "r_squared": self.r_squared, "ridge": self.ridge}
        facts = ("errors", "degrees_of_freedom", "rows", "dropped_rows", "added_rows")
        return {
            **{name: list(getattr(self, name)) for name in ("names", "targets", "warnings")},
            **{name: np.vectorize(finite_or_none, [object])(values).tolist() for name, values in figures.items()},
            **{name: getattr(self, name) for name in facts},
            "io": dataclasses.asdict(self.io),
        }

    def save(self, path: PathLike) -> None:
        """Save the model to `path`, without a pickle. An existing file is replaced atomically."""
        write_archive(Path(path), KIND, {"rows": self.rows}, self)

    @classmethod
    def load(cls, path: PathLike, *, memory: float | str | None = None) -> Model:
        """Read a model that `save` or `state` wrote."""
        if not Path(path).is_file():
            raise InputError(f"There is no saved model at {path}.")
        if (size := Path(path).stat().st_size) > ReadOptions(memory).room:
            needed = ReadOptions.budget_for(size)
            raise BudgetError(f"The model in {path} needs a budget of {format_size(needed, round_up=True)}.", needed)
        model: Model = read_state(Path(path), KIND, cls)
        return model

    def __repr__(self) -> str:
        return f"<Model of {list(self.targets)}: {len(self.names):,} coefficients from {self.rows:,} rows>"

    def __str__(self) -> str:
        return self._display().text()

    def _repr_html_(self) -> str:
        return self._display().html()

    @property
    def _t_values(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(self.coefficients / self.standard_errors)

    def _resumed(self, path: Path) -> tuple[Ledger, Design]:
        """What a growing model carries on from."""
        if self._ledger is None:
            raise InputError(f"The model in {path} was fitted without --state, so it cannot grow. Name a new file.")
        return self._ledger, self._predictor.design

    def _table(self) -> tuple[dict[str, list[str]], dict[str, Array]]:
        """The columns of text and of numbers in the table that has a row for each coefficient of each target."""
        labels = {"target": [target for target in self.targets for _ in self.names]} if len(self.targets) > 1 else {}
        figures = self.coefficients, self.standard_errors, self._t_values, self.p_values, *self.intervals()
        headings = "coefficient", "standard_error", "t", "p_value", "lower", "upper"
        return (
            labels | {"name": list(self.names) * len(self.targets)},
            {heading: values.ravel("F") for heading, values in zip(headings, figures, strict=True)},
        )

    def _display(self) -> Display:
        design, effects = self._predictor.design, self._predictor.effects
        errors = {"robust": "robust (HC1)", "clustered": f"clustered by {design.cluster} (CR1)"}
        freedom = f", with {self.degrees_of_freedom:,} degrees of freedom" * (self.errors != "withheld")
        facts = {
            "rows": f"{self.rows:,} used, {self.dropped_rows:,} dropped",
            "weights": design.weights,
            "absorbed": ", ".join(f"{name} ({len(effects[name].levels):,} levels)" for name in design.absorbed),
            "ridge": ", ".join(f"{value:.6g}" for value in np.atleast_1d(self.ridge) if value),
            "R-squared": ", ".join(f"{value:.6g}" for value in np.atleast_1d(self.r_squared)),
            "errors": errors.get(self.errors, self.errors) + freedom,
        }
        labels, figures = self._table()
        shown = 1 if self.errors == "withheld" else len(figures)
        columns = [[heading, *texts] for heading, texts in labels.items()] + [
            [heading, *(format(value, form).replace("nan", "NaN") for value in values)]
            for heading, form, values in list(zip(_HEADINGS, _FORMATS, figures.values(), strict=True))[:shown]
        ]
        return Display(
            f"Linear model of {', '.join(self.targets)}",
            [(name, text) for name, text in facts.items() if text],
            list(zip(*columns, strict=True)),
            len(labels),
            self.warnings,
        )
