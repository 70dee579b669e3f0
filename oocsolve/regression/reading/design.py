"""The part that each column of the data plays in a regression."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

from oocsolve.core.saveable import saveable
from oocsolve.errors import InputError
from oocsolve.storage.tables.columns import INTERCEPT
from oocsolve.storage.tables.wording import quoted


@dataclass(frozen=True)
class Roles:
    """The columns as the user named them, before they have been looked up in the data."""

    targets: tuple[str, ...] = ()
    columns: tuple[str, ...] | None = None
    """None stands for all columns that have no other role."""
    categories: tuple[str, ...] = ()
    absorb: tuple[str, ...] = ()
    weights: str | None = None
    cluster: str | None = None
    intercept: bool = True
    time_unit: str | None = None
    left_out: tuple[str, ...] = ()
    """Further columns that are no predictors unless they are named."""


@saveable("Design")
@dataclass(frozen=True)
class Design:
    """The columns of a regression, by the names that the data gives them."""

    targets: tuple[str, ...]
    predictors: tuple[str, ...]
    """The numeric columns and the categories, in the order in which their coefficients are listed."""
    categories: tuple[str, ...] = ()
    absorbed: tuple[str, ...] = ()
    weights: str | None = None
    cluster: str | None = None
    intercept: bool = True
    """False if effects are absorbed, since those take the intercept's place."""
    sparse: tuple[str, ...] = ()
    """The numeric columns of a sparse matrix that stay sparse."""
    lists: tuple[tuple[str, int], ...] = ()
    """The name and the length of each column that holds lists."""
    time_unit: str | None = None
    times: tuple[tuple[str, str], ...] = ()
    """The name and the kind of each column whose numbers are made from dates or durations."""
    by_position: bool = False
    """The data was a matrix without names, so the names of the predictors were made up."""
    numbered: tuple[str, ...] = ()
    """The columns of levels that the data stores as numbers, so that their levels have no spelling of their own."""

    @cached_property
    def dense(self) -> tuple[str, ...]:
        """The predictors that are held as dense numbers."""
        others = {*self.categories, *self.sparse}
        return tuple(name for name in self.predictors if name not in others)

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """The columns whose values are levels rather than numbers."""
        return tuple(dict.fromkeys((*self.categories, *self.absorbed, *filter(None, [self.cluster]))))

    @cached_property
    def dense_names(self) -> tuple[str, ...]:
        return self.expanded(self.dense)

    @cached_property
    def target_names(self) -> tuple[str, ...]:
        return self.expanded(self.targets)

    @cached_property
    def numbers(self) -> tuple[str, ...]:
        """The columns that are read as dense numbers."""
        return tuple(dict.fromkeys((*self.dense, *self.targets, *filter(None, [self.weights]))))

    @property
    def width(self) -> int:
        """The number of dense predictors and targets."""
        return len(self.dense_names) + len(self.target_names)

    def check(self, data: str) -> None:
        """Refuse roles that contradict each other. `data` is the name of the data."""
        for name, count in Counter((*self.targets, *self.predictors, *self.absorbed)).items():
            if count > 1:
                raise InputError(
                    f"Column {quoted(name)} of {data} is chosen twice. "
                    "Name it once: as a target, as a predictor, or to be absorbed."
                )
        if self.intercept and INTERCEPT in self.dense + self.sparse:
            raise InputError(
                f"{data} already has a column named {INTERCEPT!r}. "
                "Give --no-intercept (intercept=False), or leave that column out."
            )
        if not (self.predictors or self.intercept or self.absorbed):
            raise InputError(f"The model of {data} has neither a predictor nor an intercept, so nothing can be fitted.")

    def expanded(self, columns: tuple[str, ...]) -> tuple[str, ...]:
        """The names of these columns, with `name[0]`, `name[1]` and so on in place of a column of lists."""
        lengths = dict(self.lists)
        return tuple(
            entry
            for name in columns
            for entry in ([f"{name}[{place}]" for place in range(lengths[name])] if name in lengths else [name])
        )
