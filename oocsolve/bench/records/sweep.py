"""Which settings a study tries."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from oocsolve.core.checks import check_count
from oocsolve.core.sizes import format_size, parse_size
from oocsolve.errors import InputError
from oocsolve.methods import METHODS, QR, Kaczmarz, Projected, named_methods
from oocsolve.methods.actions.action import Action
from oocsolve.methods.base import Method

BASELINE = "baseline"
DIRECT = QR.name
"""The direct method that keeps its factor in memory, and so has a budget below which it cannot run."""

# The default sweep: each default, a random and a greedy rule, every schedule of groups, a fraction on each side of
# the default, and no remembered directions.
_DEFAULT_VALUES: dict[str, tuple[Any, ...]] = {
    "rule": (Kaczmarz.rule, "uniform", "max_distance"),
    "schedule": (Kaczmarz.schedule, "shuffled", "greedy"),
    "fraction": (0.1, Kaczmarz.fraction, 0.9),
    "directions": (Kaczmarz.directions, 0),
}
# The default sweep of the settings that every method has, and the methods on which it is run.
_DEFAULT_SETTINGS: dict[str, tuple[Any, ...]] = {"workers": (None, 1), "working_copy": (True, False)}
_TUNED = ("auto", "kaczmarz", "lsqr")


@dataclass(frozen=True)
class Trial:
    """The settings of one run. The fields from `rule` to `directions` are None for a method that has none."""

    method: str
    """A name that `solve` takes, or "baseline"."""
    memory: int
    rule: str | None = None
    schedule: str | None = None
    fraction: float | None = None
    directions: int | None = None
    workers: int | None = None
    """None is the default of `solve`."""
    working_copy: bool = True

    @property
    def solver(self) -> str | Method:
        """The value to pass to `solve` as `method`."""
        options = {name: value for name in _DEFAULT_VALUES if (value := getattr(self, name)) is not None}
        return METHODS[self.method](**options) if options else self.method

    @property
    def changes(self) -> tuple[str, ...]:
        """The options that differ from their defaults, each written as its flag is: "fraction 0.1"."""
        values = {name: getattr(self, name) for name in _DEFAULT_VALUES}
        changes = [f"{name} {v}" for name, v in values.items() if v not in (None, getattr(Action, name))]
        changes += [f"workers {self.workers}"] * (self.workers is not None)
        return tuple(changes + ["no-working-copy"] * (not self.working_copy))

    @property
    def label(self) -> str:
        return ", ".join([self.method, *self.changes])

    @property
    def flags(self) -> str:
        """The flags that make `oocsolve solve` use these settings."""
        # A rounded budget could be paged differently from the one that was measured.
        size = format_size(self.memory)
        memory = size if parse_size(size) == self.memory else self.memory
        return " --".join([f"--method {self.method}", f"memory {memory}", *self.changes])


@dataclass(frozen=True)
class Sweep:
    """The methods and option values that a study tries. `Sweep.of` checks the arguments and builds a sweep."""

    methods: tuple[str, ...]
    varied: tuple[str, ...]
    """The methods whose options are swept."""
    values: dict[str, tuple[Any, ...]]
    """The values to try, keyed by the name of the option."""
    tuned: tuple[str, ...]
    """The methods whose settings are swept."""
    settings: dict[str, tuple[Any, ...]]
    """The values of `workers` and `working_copy` to try."""

    @classmethod
    def of(
        cls,
        methods: Any,
        rules: Any,
        schedules: Any,
        fractions: Any,
        directions: Any,
        workers: Any = None,
        working_copies: Any = None,
    ) -> Sweep:
        """Build the default sweep if the first five arguments are None, and otherwise one of only the given values."""
        settings = _checked_settings(workers, working_copies)
        asked = {"rule": rules, "schedule": schedules, "fraction": fractions, "directions": directions}
        values = {name: listed(given, name) for name, given in asked.items() if given is not None}
        for name, options in values.items():
            for value in options:
                if name == "rule" and not isinstance(value, str):
                    raise InputError(f"A study recommends flags, so it takes rules by name, not {value!r}.")
                Kaczmarz(**{name: value})
        for name, plain in (("fraction", float), ("directions", int)):  # JSON takes no NumPy numbers.
            if name in values:
                values[name] = tuple(None if value is None else plain(value) for value in values[name])
        if methods is None and not values:
            unbounded = [name for name in named_methods() if METHODS[name] is not Projected]
            return cls(("auto", *unbounded), ("kaczmarz",), _DEFAULT_VALUES, _TUNED, _DEFAULT_SETTINGS | settings)
        names = ("kaczmarz",) if methods is None else listed(methods, "methods")
        for name in names:
            if name not in ("auto", *named_methods()):
                raise InputError(f"{name!r} is not a method. Give some of auto, {', '.join(named_methods())}.")
        varied = tuple(name for name in names if _has_options(name))
        if values and not varied:
            raise InputError(
                f"{next(iter(values))} is an option of kaczmarz and coordinate only. Add one to the methods."
            )
        return cls(names, varied, values, names, settings)

    def trials(self, budgets: Sequence[int], direct_budget: int | None = None) -> list[Trial]:
        """List the trials: every method at every budget.

        The first budget also gets the baseline, and trials that change one option at a time. At `direct_budget`,
        only the direct method runs, after auto if that is one of the methods.
        """
        trials = []
        for memory in budgets:
            for method in self.methods:
                centre = self._centre(method, memory)
                trials.append(centre)
                if memory == budgets[0]:
                    for name, values in self._swept(method).items():
                        trials += [replace(centre, **{name: value}) for value in values]
            if memory == budgets[0]:
                trials.append(Trial(BASELINE, memory))
        if direct_budget is not None:
            trials += [self._centre(method, direct_budget) for method in ["auto"] * ("auto" in self.methods) + [DIRECT]]
        return list(dict.fromkeys(trials))

    @property
    def may_factor(self) -> bool:
        """Whether one of the methods is the direct method, or can choose it."""
        return DIRECT in self.methods or "auto" in self.methods

    def _swept(self, method: str) -> dict[str, tuple[Any, ...]]:
        return (self.values if method in self.varied else {}) | (self.settings if method in self.tuned else {})

    def _centre(self, method: str, memory: int) -> Trial:
        """The trial that variations start from. An option takes its default if that is swept, else its first value."""
        options = {name: getattr(Trial, name) for name in _DEFAULT_SETTINGS}
        options |= {name: getattr(Action, name) for name in _DEFAULT_VALUES if _has_options(method)}
        for name, values in (self.values | self.settings).items():
            if name in options and options[name] not in values:
                options[name] = values[0]
        return Trial(method, memory, **options)


def listed(given: Any, name: str) -> tuple[Any, ...]:
    """Return the values as a tuple that is not empty. A single value counts as a list of one."""
    values = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    if not values:
        raise InputError(f"There are no values of {name} to try. Give at least one, or leave it out.")
    return values


def _checked_settings(workers: Any, working_copies: Any) -> dict[str, tuple[Any, ...]]:
    """The values that were given for `workers` and `working_copy`, as plain Python values."""
    settings: dict[str, tuple[Any, ...]] = {}
    if workers is not None:
        counts = listed(workers, "workers")
        for count in counts:
            check_count(1 if count is None else count, "workers")
        settings["workers"] = tuple(None if count is None else int(count) for count in counts)
    if working_copies is not None:
        allowed = listed(working_copies, "working_copies")
        if any(value not in (True, False) for value in allowed):
            raise InputError(f"working_copies takes True, False or both, not {working_copies!r}.")
        settings["working_copy"] = tuple(map(bool, allowed))
    return settings


def _has_options(method: str) -> bool:
    return method in METHODS and issubclass(METHODS[method], Action)
