"""The flags that several commands share."""

import inspect
import json
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from oocsolve.core.options import OPTIONS
from oocsolve.errors import InputError

_F = TypeVar("_F", bound=Callable[..., Any])

A = Annotated[
    str | None,
    typer.Argument(
        metavar="A",
        show_default=False,
        help="The matrix: PATH::KEY, a URL, a quoted pattern of files to stack, or a table.",
    ),
]
B = Annotated[
    str | None,
    typer.Argument(
        metavar="B", show_default=False, help="The right-hand side, given the same way. A table has --target instead."
    ),
]


def _annotation(name: str) -> Any:
    """The annotation from which typer makes the flag of a declared option."""
    option = OPTIONS[name]
    assert option.flag is not None
    spelling = "--" + name.replace("_", "-")
    if option.default is True:
        spelling += f"/--no-{spelling[2:]}"
    return Annotated[option.flag.type, typer.Option(spelling, metavar=option.flag.metavar, help=option.help)]


def with_shared_flags(common: Callable[..., None], *, planning: bool) -> Callable[[_F], _F]:
    """Give a command a flag for each declared option, and the flags of `common`. They arrive in its **shared."""

    def add_flags(command: _F) -> _F:
        a, b, *own, _ = inspect.signature(command).parameters.values()
        declared = [
            inspect.Parameter(name, a.kind, default=option.default, annotation=_annotation(name))
            for name, option in OPTIONS.items()
            if option.flag is not None and (option.flag.plans or not planning)
        ]
        parameters = [a, b, *declared, *own, *inspect.signature(common).parameters.values()]
        command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return command

    return add_flags


if TYPE_CHECKING:
    Seed = int
    Scratch = Path | None
    StorageOptions = str | None
else:
    Seed, Scratch, StorageOptions = map(_annotation, ("seed", "scratch", "storage_options"))
Scheduler = Annotated[
    str | None,
    typer.Option(
        metavar="ADDRESS", help="Run passes on the Dask cluster with this scheduler. --memory is then for each worker."
    ),
]
Lower = Annotated[
    str | None,
    typer.Option(
        metavar="BOUND", help="Keep x at or above this: a number, or the address of one for each column of A."
    ),
]
Upper = Annotated[str | None, typer.Option(metavar="BOUND", help="Keep x at or below this, given in the same way.")]
Fraction = Annotated[
    float | None,
    typer.Option(metavar="F", help="kaczmarz, coordinate: leave a group at this share of its first residual (0.5)."),
]
Rule = Annotated[
    str | None,
    typer.Option(
        metavar="NAME",
        help="kaczmarz, coordinate: how rows are picked in a group (random_cyclic). A wrong name lists all.",
    ),
]
Schedule = Annotated[
    str | None,
    typer.Option(
        metavar="NAME", help="kaczmarz, coordinate: the order of groups: cyclic (the default), shuffled or greedy."
    ),
]
Directions = Annotated[
    int | None,
    typer.Option(
        metavar="N", help="kaczmarz, coordinate: moves to remember. By default, what fits; 0 is the plain method."
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object on stdout.")]
Quiet = Annotated[
    bool, typer.Option("--quiet", help="Show no progress or summary. Results, warnings and errors remain.")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace outputs that exist.")]


def storage_options(text: str | None) -> dict[str, Any] | None:
    """Parse the JSON of --storage-options. The text may hold credentials, so no error repeats it."""
    if text is None:
        return None
    try:
        options = json.loads(text)
    except (ValueError, RecursionError):
        options = None
    if not isinstance(options, dict):
        raise InputError('--storage-options must be a JSON object, such as {"anon": true}.')
    return options
