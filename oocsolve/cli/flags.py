"""The flags that several commands share."""

import json
import os
from collections.abc import Callable
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from oocsolve.core.options import OPTIONS
from oocsolve.core.sizes import parse_duration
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
    spelling = spelled(name)
    if option.default is True:
        spelling += f"/--no-{spelling[2:]}"
    return Annotated[option.flag.type, typer.Option(spelling, metavar=option.flag.metavar, help=option.help)]


def spelled(name: str) -> str:
    """The flag that stands for a keyword, such as --max-passes for max_passes."""
    return "--" + name.replace("_", "-")


def flag(name: str, kind: Any, metavar: str | None, help: str) -> Parameter:
    """A flag for `with_shared_flags`. If it is not given, its value is None, or False if `kind` is bool."""
    kind, default = (bool, False) if kind is bool else (kind | None, None)
    annotation = Annotated[kind, typer.Option(spelled(name), metavar=metavar, help=help)]
    return Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def declared(*, planning: bool) -> list[Parameter]:
    """The flags of the declared options of a solve, or with `planning` only those that bear on its plan."""
    return [
        Parameter(name, Parameter.KEYWORD_ONLY, default=option.default, annotation=_annotation(name))
        for name, option in OPTIONS.items()
        if option.flag is not None and (option.flag.plans or not planning)
    ]


def with_shared_flags(*shared: Parameter) -> Callable[[_F], _F]:
    """Give a command these flags, which arrive in its ** parameter. A parameter of its own replaces its namesake."""

    def add_flags(command: _F) -> _F:
        named = signature(command).parameters
        *own, _ = named.values()
        parameters = [*own, *(parameter for parameter in shared if parameter.name not in named)]
        command.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
        command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return command

    return add_flags


if TYPE_CHECKING:
    Seed = int
    Scratch = Path | None
    StorageOptions = str | None
else:
    Seed, Scratch, StorageOptions = map(_annotation, ("seed", "scratch", "storage_options"))
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object on stdout.")]
Quiet = Annotated[
    bool, typer.Option("--quiet", help="Show no progress or summary. Results, warnings and errors remain.")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace outputs that exist.")]


def canonical(name: str) -> str:
    """The library's spelling of a method, a rule or a schedule, which may be typed in any case and with hyphens."""
    return name.lower().replace("-", "_")


def seconds(text: str | None, name: str) -> float | None:
    """Parse the duration that was given for the option `name`, if one was."""
    try:
        return None if text is None else parse_duration(str(text))
    except InputError as error:
        raise InputError(f"{spelled(name)}: {error}") from None


def advice_on_stray(argument: str) -> str:
    """The likely remedy for an argument too many. A file comes from a pattern that the shell expanded."""
    if os.path.exists(argument):
        return "To join several files, give a pattern in quotes, such as 'part-*.csv'. An output needs -o before it."
    return "A flag's value has no spaces, as in --memory 2GB or --columns a,b. An output needs -o before it."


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
