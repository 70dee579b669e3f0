"""Type aliases that every layer uses."""

from __future__ import annotations

import os
from collections.abc import Generator
from typing import Any, TypeAlias, TypeVar

from numpy.typing import NDArray

_T = TypeVar("_T")

Array: TypeAlias = NDArray[Any]
PathLike: TypeAlias = str | os.PathLike[str]
Steps: TypeAlias = Generator[None, None, _T]
"""Work that pauses, so that the driver can save its state or stop it, and then returns a value."""
