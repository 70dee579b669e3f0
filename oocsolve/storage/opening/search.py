"""Finding a matrix in a file by its key, or by a search when no key is given."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from oocsolve.errors import InputError, OocsolveError
from oocsolve.storage.formats.conventions import composite
from oocsolve.storage.formats.conventions.arrays import check_array
from oocsolve.storage.formats.tree import Node, reading_metadata

# The private groups of MATLAB and JLD2.
_HIDDEN = {"#refs#", "#subsystem#", "_types", "_refs", "_require", "_creator"}
# Groups nested deeper than this are taken to be a loop of links.
_DEEPEST = 32
_KEYS_IN_A_MESSAGE = 20


@dataclass(frozen=True)
class Unreadable:
    """A key whose array or group cannot be opened, with the reason."""

    key: str
    error: OocsolveError


def walk(node: Node) -> Iterator[Node | Unreadable]:
    """Yield every array and composite at or below a node. One that cannot be read is yielded as `Unreadable`."""
    return _walk(node, {node.identity}, 0)


def descend(root: Node, key: str | None) -> Node:
    """The array or group with this key."""
    node = root
    for name in filter(None, (key or "").split("/")):
        child = None if name in (".", "..") else node.child(name)
        if child is None:
            if root.is_array or composite(root):
                raise InputError(f"{root.name} holds a single matrix, with no key {key!r}. Leave the key out.")
            raise InputError(f"{root.name} has no key {key!r}. {_offer(_candidates(root))}")
        node = child
    return node


def find(root: Node, key: str | None) -> Node:
    """The matrix with this key. If the key names a group, the only matrix below that group."""
    node = descend(root, key)
    if node.is_array or composite(node):
        return node
    # A cube is meant only if there is no matrix or vector.
    candidates = _candidates(node, cubes=False)
    if len(candidates) != 1:
        candidates = _candidates(node)
    if len(candidates) == 1:
        only = candidates[0]
        if isinstance(only, Unreadable):
            raise only.error
        return only
    if candidates:
        example = f"{root.tree.address.place}::{candidates[0].key}"
        raise InputError(f"{node.name} holds several arrays. {_offer(candidates)} Name one, as in {example}.")
    leaves = list(islice(walk(node), 2))
    if len(leaves) == 1 and isinstance(leaves[0], Node):
        return leaves[0]  # Opening this array reports why it cannot be used.
    if not leaves and root.tree.address.remote:
        raise InputError(f"No array is listed in {node.name}. The server may not list its files, so give URL::KEY.")
    raise InputError(f"{node.name} holds no numeric matrix or vector. `oocsolve info` shows what it holds.")


def _walk(node: Node, seen: set[object], depth: int) -> Iterator[Node | Unreadable]:
    if node.is_array or composite(node):
        yield node
        return
    for name in node.children():
        if name in _HIDDEN or depth == _DEEPEST:
            continue
        try:
            with reading_metadata(f"{node.tree.address.place}::{node.below(name)}"):
                child = node.child(name)
                if child is not None and (child.is_array or child.identity not in seen):
                    seen.add(child.identity)
                    yield from _walk(child, seen, depth + 1)
        except OocsolveError as error:
            yield Unreadable(node.below(name), error)


def _candidates(node: Node, *, cubes: bool = True) -> list[Node | Unreadable]:
    """The matrices below a node that the user may have meant, up to one more than a message lists.

    Unreadable keys are included, since one of them may be the array that was meant.
    """
    found = (leaf for leaf in walk(node) if isinstance(leaf, Unreadable) or _could_be_meant(leaf, cubes))
    return list(islice(found, _KEYS_IN_A_MESSAGE + 1))


def _could_be_meant(node: Node, cubes: bool) -> bool:
    if composite(node):
        return True
    try:
        check_array(node)
    except InputError:
        return False
    return (cubes or len(node.shape) <= 2) and not node.is_coordinate()


def _offer(candidates: list[Node | Unreadable]) -> str:
    """A sentence for an error message that lists the keys to choose from."""
    if not candidates:
        return "No numeric array was found in it."
    more = ", and more (see `oocsolve info`)" if len(candidates) > _KEYS_IN_A_MESSAGE else ""
    return f"Its keys are: {', '.join(leaf.key for leaf in candidates[:_KEYS_IN_A_MESSAGE])}{more}."
