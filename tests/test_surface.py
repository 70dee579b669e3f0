"""What is public stays as it is.

surface.json may gain entries, and parameters that have defaults, but may lose nothing. Run this file to write it.
"""

import dataclasses
import enum
import inspect
import json
import tempfile
from pathlib import Path

from in_process import flags_by_command, report
from systems import consistent, store

import oocsolve

HERE = Path(__file__).parent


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
        solved, planned = (report(command, *system) for command in ("solve", "plan"))
        listed = report("info", Path(folder, "s.h5"))["arrays"][0]
    fields = {
        "solve": sorted(solved),
        "solve.io": sorted(solved["io"]),
        "plan": sorted(planned),
        "info": sorted(listed),
    }
    return {"python": names, "flags": flags_by_command(), "json": fields}


def test_the_public_surface_is_as_pinned():
    assert surface() == json.loads((HERE / "surface.json").read_text())


if __name__ == "__main__":
    (HERE / "surface.json").write_text(json.dumps(surface(), indent=1, sort_keys=True) + "\n")
