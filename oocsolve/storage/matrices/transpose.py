"""The base class of transposed matrices."""

from __future__ import annotations

from operator import methodcaller
from typing import Any, Generic, TypeVar

from oocsolve.core.matrix import Matrix
from oocsolve.storage.matrices.provenance import digest

M = TypeVar("M", bound=Matrix)


class Transpose(Matrix, Generic[M]):
    """Base class of transposes, which share the original's open files. A subclass adds the layout and the reads."""

    def __init__(self, original: M) -> None:
        self.name, self.paths, self.dtype = original.name, original.paths, original.dtype
        self.shape, self.is_vector, self.column_names = original.shape[::-1], False, None
        self.trailing_shape = None
        self._original = original

    def transposed(self) -> M:
        return self._original

    def fingerprint(self) -> str:
        return digest(self._original.fingerprint(), "transposed")

    def warnings(self) -> tuple[str, ...]:
        return self._original.warnings()

    def close(self) -> None:
        self._original.close()

    def __reduce__(self) -> tuple[Any, ...]:
        return methodcaller("transposed"), (self._original,)
