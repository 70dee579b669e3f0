"""Saving an array of three or more dimensions with its coordinates, so that xarray opens it with them."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import PurePosixPath

import numpy as np

from oocsolve.core.types import Array
from oocsolve.storage.arrays.axes import Axis
from oocsolve.storage.output.attributes import Attributes
from oocsolve.storage.output.destination import Destination, Transaction


def save_cube(destination: Destination, values: Array, axes: Sequence[Axis], attrs: Attributes | None = None) -> None:
    """Save `values`, whose axes after the first are `axes`."""
    with destination.writing() as out:
        out.whole(values, attrs=attrs, dimensions=write_coordinates(destination, out, (Axis(len(values)), *axes)))


def write_coordinates(destination: Destination, out: Transaction, axes: Sequence[Axis]) -> tuple[str, ...] | None:
    """Write a coordinate array for each axis and return their names, unless no axis has a name or the output is .npy.

    Nothing that the file already holds is replaced by a coordinate. An equal coordinate is shared, and otherwise a
    number is added to the name.
    """
    if not destination.has_keys or not any(axis.name for axis in axes):
        return None
    key, names = PurePosixPath(destination.key), list[str]()
    # netCDF needs a coordinate for every axis or for none, so positions stand in for those that are missing.
    for number, axis in enumerate(axes):
        coordinate = np.arange(axis.length) if axis.values is None else axis.values
        unnamed = f"{key.name}_axis_{number}" if number else f"{key.name}_row"
        name = stem = axis.name if axis.name and axis.name.isidentifier() else unnamed
        tries = 1
        while name in (*names, key.name) or not out.coordinate(str(key.with_name(name)), coordinate, axis.attributes):
            tries += 1
            name = f"{stem}_{tries}"
        names.append(name)
    return tuple(names)
