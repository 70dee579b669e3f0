"""What each writer means by its groups and attributes. A new convention is one function in `_COMPOSITES`."""

from __future__ import annotations

from collections.abc import Callable

from oocsolve.core.matrix import Matrix
from oocsolve.storage.formats.conventions import arrays, compressed, coordinate, frames
from oocsolve.storage.formats.tree import Node

CompositeOpener = Callable[[], Matrix]

_COMPOSITES: tuple[Callable[[Node], CompositeOpener | None], ...] = (
    compressed.matlab,
    compressed.julia,
    compressed.triple,
    coordinate.scipy,
    frames.pandas,
)


def composite(node: Node) -> CompositeOpener | None:
    """How to open a matrix that is made of several arrays, if this node is one. Asking reads no data."""
    return next((opener for recognise in _COMPOSITES if (opener := recognise(node))), None)


def open_node(node: Node) -> Matrix:
    """The matrix in an array or a composite."""
    opener = composite(node)
    return opener() if opener else arrays.open_array(node)
