"""The conventions by which programs store a matrix in groups and attributes.

A composite is a matrix that is made of several arrays, such as a sparse matrix or a pandas frame. To support a new
kind, add a function that recognises it to `_COMPOSITES`.
"""

from __future__ import annotations

from collections.abc import Callable

from oocsolve.core.matrix import Matrix
from oocsolve.storage.formats.conventions import arrays, compressed, coordinate, frames
from oocsolve.storage.formats.tree import Node

CompositeOpener = Callable[[], Matrix]

_COMPOSITES: tuple[Callable[[Node], CompositeOpener | None], ...] = (
    compressed.matlab,
    compressed.julia,
    coordinate.scipy,  # Before `triple`, which would take the arrays of the BSR form for those of CSR.
    compressed.triple,
    frames.pandas,
)


def composite(node: Node) -> CompositeOpener | None:
    """A function that opens the node if it is a composite, and otherwise None. Recognising one reads no data."""
    return next((opener for recognise in _COMPOSITES if (opener := recognise(node))), None)


def open_node(node: Node) -> Matrix:
    """Open the matrix that an array or a composite holds."""
    opener = composite(node)
    return opener() if opener else arrays.open_array(node)
