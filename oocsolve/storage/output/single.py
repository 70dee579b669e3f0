"""The base of the output formats in which a file holds one dense array, with no key."""

from __future__ import annotations

from pathlib import Path
from typing import ClassVar

from oocsolve.errors import InputError
from oocsolve.storage.output.atomic import check_output, publish, remove, temporary_beside
from oocsolve.storage.output.attributes import Plain
from oocsolve.storage.output.draft import ArraySpec, Draft
from oocsolve.storage.output.permissions import create_file


class SingleArrayDraft(Draft):
    """A draft that is one temporary file beside the target."""

    compressions = ("none",)
    content: ClassVar[str]
    """What an error message says that such a file holds."""

    _temporary: Path | None = None

    def check(self, key: str) -> None:
        if not self.bare:
            raise InputError(f"A {self.format} file has no keys. Write {self.target} without ::{self.key}.")
        check_output(self.target, overwrite=self.overwrite)

    def group(self, key: str, attrs: dict[str, Plain]) -> None:
        raise self._cannot_hold("a sparse matrix")

    def commit(self, keys: list[str], *, lone: bool) -> None:
        assert self._temporary is not None
        self.check(self.key)
        publish(self._temporary, self.target)

    def discard(self) -> None:
        if self._temporary is not None:
            remove(self._temporary)

    def _create(self, spec: ArraySpec) -> Path:
        """Make the empty temporary file for this array."""
        if self._temporary is not None:
            raise self._cannot_hold("a second array")
        if spec.chunks is not None:
            raise self._cannot_hold("chunks")
        self._temporary = temporary_beside(self.target)
        create_file(self._temporary, self.target)
        return self._temporary

    def _cannot_hold(self, what: str) -> InputError:
        return InputError(f"{self.target} holds {self.content}, and cannot hold {what}. Write to .h5 or .zarr.")
