"""The methods, one a file. Each is a generator over its own explicit, saveable state."""

from __future__ import annotations

from oocsolve.methods.actions.coordinate import Coordinate
from oocsolve.methods.actions.kaczmarz import Kaczmarz
from oocsolve.methods.base import Method
from oocsolve.methods.lsqr import LSQR
from oocsolve.methods.lu import LU
from oocsolve.methods.qr import QR

__all__ = ["LSQR", "LU", "METHODS", "QR", "Coordinate", "Kaczmarz"]

METHODS: dict[str, type[Method]] = {method.name: method for method in (Kaczmarz, Coordinate, LSQR, QR, LU)}
