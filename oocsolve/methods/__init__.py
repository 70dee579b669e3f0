"""The methods, one to a file or folder, and the table through which the planner knows them."""

from __future__ import annotations

from oocsolve.errors import InputError
from oocsolve.methods.actions.coordinate import Coordinate
from oocsolve.methods.actions.kaczmarz import Kaczmarz
from oocsolve.methods.base import Extras, Method, ProblemSize, Role
from oocsolve.methods.block_cg.method import BlockCG
from oocsolve.methods.cholesky.method import Cholesky
from oocsolve.methods.first_rows import FirstRows
from oocsolve.methods.lsqr.method import LSQR
from oocsolve.methods.projected.method import Projected
from oocsolve.methods.qr.method import QR
from oocsolve.methods.square.lu import LU

__all__ = [
    "LSQR",
    "LU",
    "METHODS",
    "QR",
    "BlockCG",
    "Cholesky",
    "Coordinate",
    "Kaczmarz",
    "Projected",
    "chosen_method",
    "named_methods",
    "refusal",
]

METHODS: dict[str, type[Method]] = {
    kind().stored_name: kind for kind in (Kaczmarz, Coordinate, LSQR, QR, LU, Cholesky, BlockCG, Projected, FirstRows)
}
"""Every method, by its stored name. A method that is added here can be named, planned and resumed."""


def named_methods() -> list[str]:
    """The names that a user may give. A shortcut cannot finish alone, so only `auto` uses one."""
    return [name for name, kind in METHODS.items() if kind.role is not Role.SHORTCUT]


def refusal(method: Method, problem: ProblemSize) -> str | None:
    """A message that says why the method cannot solve this problem and which can, or None if it can solve it."""
    if not (lacking := problem.extras & ~method.honours):
        return method.refusal(problem)
    able = [name for name in named_methods() if problem.extras in METHODS[name].honours]
    able = [name for name in able if METHODS[name]().refusal(problem) is None]
    what = "honour bounds" if Extras.BOUNDS in lacking else "apply a penalty"
    return f"{method.name} cannot {what}. Use {', '.join(able)} or auto."


def chosen_method(method: str | Method) -> Method | None:
    """The method for the value of the option `method`; None for "auto"."""
    if isinstance(method, Method):
        return method
    if method not in ("auto", *named_methods()):
        raise InputError(f"{method!r} is not a method. Give one of auto, {', '.join(named_methods())}.")
    return None if method == "auto" else METHODS[method]()
