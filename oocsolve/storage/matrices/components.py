"""The objects that an open matrix is built from."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TypeVar

from oocsolve.core.matrix import Matrix
from oocsolve.storage.arrays.base import StoredArray
from oocsolve.storage.arrays.cube import Cube

T = TypeVar("T")

_HOLDERS = (Matrix, StoredArray, Cube)
# Most attributes have one of these types, and testing them against abstract classes is slow.
_PLAIN = frozenset({int, bool, str, type(None)})


def components(matrix: Matrix, kind: type[T]) -> list[T]:
    """The objects of one class that the matrix holds, directly or through its inner matrices and stored arrays.

    The order is the same for every opening of one source. The search does not enter an object that it finds.
    """
    visited: set[int] = set()
    wanted = (*_HOLDERS, kind)

    def search(item: object) -> Iterator[T]:
        if id(item) in visited:
            return
        visited.add(id(item))
        if isinstance(item, kind):
            yield item
        elif isinstance(item, _HOLDERS):
            for value in list(vars(item).values()):
                for member in value if isinstance(value, tuple) else (value,):
                    if type(member) not in _PLAIN and isinstance(member, wanted):
                        yield from search(member)

    return list(search(matrix))
