"""Finding the trailing axes of the cube at an address, without reading its values."""

from __future__ import annotations

from oocsolve.core.matrix import OpenOptions
from oocsolve.storage.arrays.axes import Axis, selected_axes
from oocsolve.storage.arrays.selection import Selection
from oocsolve.storage.formats import open_root
from oocsolve.storage.formats.conventions.coordinates import axes_of
from oocsolve.storage.formats.tree import Tree, reading_metadata
from oocsolve.storage.opening.patterns import expand
from oocsolve.storage.opening.search import find
from oocsolve.storage.opening.slicing import split_slice
from oocsolve.storage.stores.address import parse_address


def trailing_axes(source: str, open_options: OpenOptions) -> tuple[Axis, ...]:
    """The axes after the first, or nothing if the source is not a cube. A glob has those of its first match."""
    address, text = split_slice(parse_address(expand(source, open_options)[0]), open_options)
    tree = Tree(address, open_options)
    with tree.resources, reading_metadata(str(address)):
        root = open_root(tree)
        if root is None or len((node := find(root, address.key)).shape) <= 2:
            return ()
        axes = axes_of(node)
        if text:
            axes = selected_axes(axes, Selection.parse(text, node.shape, node.name))
        return axes[1:] if len(axes) > 2 else ()
