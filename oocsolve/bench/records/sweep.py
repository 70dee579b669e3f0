"""Which settings a study tries."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from oocsolve.core.sizes import format_size, parse_size
from oocsolve.errors import InputError
from oocsolve.methods import METHODS, Kaczmarz, Projected, named_methods
from oocsolve.methods.actions.action import Action
from oocsolve.methods.base import Method

BASELINE = "baseline"

# The default sweep: each default, a random and a greedy rule, every schedule of groups, a fraction on each side of
# the default, and no remembered directions.
_DEFAULT_VALUES: dict[str, tuple[Any, ...]] = {
    "rule": (Kaczmarz.rule, "uniform", "max_distance"),
    "schedule": (Kaczmarz.schedule, "shuffled", "greedy"),
    "fraction": (0.1, Kaczmarz.fraction, 0.9),
    "directions": (Kaczmarz.directions, 0),
}


@dataclass(frozen=True)
class Trial:
    """The settings of one run. The last four fields are None for a method that has no such options."""

    method: str
    """A name that `solve` takes, or "baseline"."""
    memory: int
    rule: str | None = None
    schedule: str | None = None
    fraction: float | None = None
    directions: int | None = None

    @property
    def solver(self) -> str | Method:
        """The value to pass to `solve` as `method`."""
        options = {name: value for name in _DEFAULT_VALUES if (value := getattr(self, name)) is not None}
        return METHODS[self.method](**options) if options else self.method

    @property
    def changes(self) -> tuple[str, ...]:
        """The options that differ from their defaults, each written like "fraction 0.1"."""
        values = {name: getattr(self, name) for name in _DEFAULT_VALUES}
        return tuple(f"{name} {v}" for name, v in values.items() if v not in (None, getattr(Action, name)))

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

    @classmethod
    def of(cls, methods: Any, rules: Any, schedules: Any, fractions: Any, directions: Any) -> Sweep:
        """Build the default sweep if every argument is None, and otherwise a sweep of only the given values."""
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
        if methods is None:
            unbounded = [name for name in named_methods() if METHODS[name] is not Projected]
            return cls(("kaczmarz",) if values else ("auto", *unbounded), ("kaczmarz",), values or _DEFAULT_VALUES)
        names = listed(methods, "methods")
        for name in names:
            if name not in ("auto", *named_methods()):
                raise InputError(f"{name!r} is not a method. Give some of auto, {', '.join(named_methods())}.")
        varied = tuple(name for name in names if _has_options(name))
        if values and not varied:
            raise InputError(
                f"{next(iter(values))} is an option of kaczmarz and coordinate only. Add one to the methods."
            )
        return cls(names, varied, values)

    def trials(self, budgets: Sequence[int]) -> list[Trial]:
        """List the trials: every method at every budget.

        The first budget also gets the baseline, and trials that change one option at a time.
        """
        trials = []
        for memory in budgets:
            for method in self.methods:
                centre = self._centre(method, memory)
                trials.append(centre)
                if memory == budgets[0] and method in self.varied:
                    for name, values in self.values.items():
                        trials += [replace(centre, **{name: value}) for value in values]
            if memory == budgets[0]:
                trials.append(Trial(BASELINE, memory))
        return list(dict.fromkeys(trials))

    def _centre(self, method: str, memory: int) -> Trial:
        """The trial that variations start from. An option takes its default if that is swept, else its first value."""
        if not _has_options(method):
            return Trial(method, memory)
        options = {name: getattr(Action, name) for name in _DEFAULT_VALUES}
        options |= {name: values[0] for name, values in self.values.items() if options[name] not in values}
        return Trial(method, memory, **options)


def listed(given: Any, name: str) -> tuple[Any, ...]:
    """Return the values as a tuple that is not empty. A single value counts as a list of one."""
    values = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    if not values:
        raise InputError(f"There are no values of {name} to try. Give at least one, or leave it out.")
    return values


def _has_options(method: str) -> bool:
    return method in METHODS and issubclass(METHODS[method], Action)
