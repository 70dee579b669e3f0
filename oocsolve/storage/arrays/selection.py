"""NumPy slices, such as `[:5000, 1:]`: parsing their text, and resolving them against a shape."""

from __future__ import annotations

import re
from dataclasses import dataclass

from oocsolve.errors import InputError

# Nineteen digits exceed the length of any axis.
_NUMBER = r"\s*([-+]?[0-9]{1,19})?\s*"
_INDEX = re.compile(f"{_NUMBER}(?:(:){_NUMBER}(?::{_NUMBER})?)?")


@dataclass(frozen=True)
class Selection:
    """The part of an array that a slice picks."""

    box: tuple[range, ...]
    """The chosen indices along each axis of the array."""
    kept: tuple[int, ...]
    """The axes that remain, because their index was not an integer."""

    @classmethod
    def everything(cls, shape: tuple[int, ...]) -> Selection:
        return cls(tuple(map(range, shape)), tuple(range(len(shape))))

    @classmethod
    def parse(cls, text: str, shape: tuple[int, ...], name: str) -> Selection:
        """The selection that `text`, with its brackets, makes from the array of this shape and name."""
        indices = parse_indices(text, name)
        given = [index for index in indices if index is not None]
        if len(given) > len(shape):
            raise InputError(f"{name}{text} has {len(given)} indices, but the array has the shape {shape}.")
        at = indices.index(None) if None in indices else len(given)
        given[at:at] = [slice(None)] * (len(shape) - len(given))
        box = []
        for axis, (index, length) in enumerate(zip(given, shape, strict=True)):
            if isinstance(index, int) and not -length <= index < length:
                raise InputError(
                    f"The index {index} in {name}{text} is out of range: axis {axis} has length {length}, "
                    "and indices count from 0."
                )
            box.append(range(index % length, index % length + 1) if isinstance(index, int) else range(length)[index])
            if not box[-1]:
                raise InputError(f"{name}{text} is empty: it selects nothing along axis {axis}, of length {length}.")
        kept = tuple(axis for axis, index in enumerate(given) if isinstance(index, slice))
        if not kept:
            raise InputError(f"{name}{text} is a single value. Give a range, such as 3:4, along one axis at least.")
        return cls(tuple(box), kept)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(self.box[axis]) for axis in self.kept)


def parse_indices(text: str, name: str) -> list[int | slice | None]:
    """The indices between the brackets of `text`, with None for `...`."""
    items = [item.strip() for item in text[1:-1].strip().removesuffix(",").split(",")]
    indices: list[int | slice | None] = []
    for item in items:
        if item == "..." and None not in indices:
            indices.append(None)
            continue
        if not item or not (match := _INDEX.fullmatch(item)):
            raise InputError(
                f"{text} after {name} is not a slice that can be read. Give whole numbers, ranges and at most "
                "one `...`, as in [:5000, 1:] or [..., 0]."
            )
        start, stop, step = (int(number) if number else None for number in match.group(1, 3, 4))
        if step not in (None, 1):
            raise InputError(f"{name}{text} has a step of {step}, and only a step of 1 is supported. Leave it out.")
        indices.append(slice(start, stop) if match[2] else start)
    return indices
