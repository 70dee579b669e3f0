"""What is public stays as it is.

surface.json may gain entries, and parameters that have defaults, but may lose nothing. Run this file to write it.
"""

import dataclasses
import enum
import inspect
import json
import tempfile
from pathlib import Path

import typer
from systems import consistent, run, store, strict_json

import oocsolve
from oocsolve.cli import app

HERE = Path(__file__).parent


def commands():
    found = typer.main.get_command(app).commands
    return {name: sorted(flag for option in command.params for flag in option.opts) for name, command in found.items()}


def parameters(function):
    signature = inspect.signature(function)
    bare = [parameter.replace(annotation=parameter.empty) for parameter in signature.parameters.values()]
    return str(signature.replace(parameters=bare, return_annotation=signature.empty))


def described(value):
    if isinstance(value, enum.EnumType):
        return {member.name: member.value for member in value}
    if inspect.isclass(value) and dataclasses.is_dataclass(value):
        return [field.name for field in dataclasses.fields(value) if not field.name.startswith("_")]
    if inspect.isclass(value):
        members = {name: member for name, member in vars(value).items() if not name.startswith("_")}
        return {name: described(getattr(value, name)) for name in members}
    return parameters(value) if inspect.isroutine(value) else type(value).__name__


def surface():
    modules = (oocsolve, oocsolve.rules, oocsolve.gallery, oocsolve.bench)
    names = {f"{m.__name__}.{name}": described(getattr(m, name)) for m in modules for name in m.__all__}
    with tempfile.TemporaryDirectory() as folder:
        system = store(Path(folder, "s.h5"), *consistent(9, 3))
        solved, planned = (strict_json(run(command, *system, "--json").stdout) for command in ("solve", "plan"))
        listed = strict_json(run("info", Path(folder, "s.h5"), "--json").stdout)["arrays"][0]
    fields = {
        "solve": sorted(solved),
        "solve.io": sorted(solved["io"]),
        "plan": sorted(planned),
        "info": sorted(listed),
    }
    return {"python": names, "flags": commands(), "json": fields}


def test_the_public_surface_is_as_pinned():
    assert surface() == json.loads((HERE / "surface.json").read_text())


if __name__ == "__main__":
    (HERE / "surface.json").write_text(json.dumps(surface(), indent=1, sort_keys=True) + "\n")
