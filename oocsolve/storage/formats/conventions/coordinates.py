"""The dimension names and coordinate arrays with which netCDF, xarray and HDF5's dimension scales label an array."""

from __future__ import annotations

from contextlib import suppress

from oocsolve.errors import OocsolveError
from oocsolve.storage.arrays.axes import Axis, coordinate_attributes
from oocsolve.storage.formats.tree import Node, reading_metadata


def axes_of(node: Node) -> tuple[Axis, ...]:
    """The axes of an array. A coordinate that is not a readable vector of numbers is left out."""
    return tuple(_axis(node, number, length) for number, length in enumerate(node.shape))


def _axis(node: Node, number: int, length: int) -> Axis:
    name = None
    with suppress(OocsolveError), reading_metadata(node.name):
        name, coordinate = node.dimension(number)
        if coordinate is not None and coordinate.shape == (length,) and coordinate.dtype.kind in "iuf":
            return Axis(length, name, coordinate.vector(), coordinate_attributes(coordinate.attribute))
    return Axis(length, name)
