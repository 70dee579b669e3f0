"""The names and coordinates of the axes of a cube."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from oocsolve.core.types import Array
from oocsolve.storage.arrays.selection import Selection

# The CF (Climate and Forecast) attributes that say what the values of a coordinate mean.
_MEANINGS = ("units", "calendar", "standard_name", "long_name", "axis", "positive", "scale_factor", "add_offset")


@dataclass(frozen=True, eq=False)
class Axis:
    """One axis of an array, with its name and coordinate values where the source has them."""

    length: int
    name: str | None = None
    values: Array | None = None
    attributes: Mapping[str, str | float] = field(default_factory=dict)
    """The attributes that give the values their meaning, such as `units`."""


def coordinate_attributes(attribute: Callable[[str], Any]) -> dict[str, str | float]:
    """The `Axis.attributes` of a coordinate. `attribute` looks up one of its attributes by name."""
    return {name: value for name in _MEANINGS if isinstance(value := attribute(name), str | int | float)}


def selected_axes(axes: Sequence[Axis], selection: Selection) -> tuple[Axis, ...]:
    """The axes that remain after a slice."""
    return tuple(
        replace(axis, length=len(span), values=None if axis.values is None else axis.values[span.start : span.stop])
        for number, (axis, span) in enumerate(zip(axes, selection.box, strict=True))
        if number in selection.kept
    )
