"""What is public stays as it is.

surface.json may gain entries, and parameters that have defaults, but may lose nothing. Run this file to write it.
fixtures/released-surface.json is the surface of the last release, and is replaced only when a release is made.
"""

import ast
import dataclasses
import enum
import functools
import inspect
import json
import re
import tempfile
from pathlib import Path

import numpy as np
import pytest
from in_process import flags_by_command, report
from systems import consistent, store

import oocsolve
from oocsolve.methods.base import Method
from oocsolve.selection import Selector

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
    if isinstance(value, functools.cached_property):
        return "property"
    return parameters(value) if inspect.isroutine(value) else type(value).__name__


def members(kind):
    """The methods and properties of a dataclass, which `described` leaves out. The manual names the public ones."""
    manual = "".join(page.read_text("utf-8") for page in HERE.parent.glob("docs/*.md"))
    names = {name for name in dir(kind) if name[0] != "_"} - {field.name for field in dataclasses.fields(kind)}
    return {name: described(getattr(kind, name)) for name in names if re.search(rf"[`.]{name}[`(]", manual)}


def is_record(value):
    """Methods and rules are public only as sets of options. Their members serve the planner."""
    return inspect.isclass(value) and dataclasses.is_dataclass(value) and not issubclass(value, Method | Selector)


def json_fields(folder):
    system, table, model = store(folder / "s.h5", *consistent(9, 3)), folder / "t.csv", folder / "model.npz"
    table.write_text("x,y\n1,2\n2,3\n3,7\n4,8\n")
    solved = report("solve", *system)
    study = report("bench", *system, "--methods", "qr", "--budgets", "1MB", "--repeats", 1, "--scratch", folder)
    reports = {
        "solve": solved,
        "solve.io": solved["io"],
        "solve --ridge auto": report("solve", *system, "--ridge", "auto"),
        "plan": report("plan", *system),
        "info": report("info", folder / "s.h5")["arrays"][0],
        "regress": report("regress", table, "--target", "y", "--save", model),
        "predict": report("predict", model, table, "-o", folder / "predictions.csv"),
        "convert": report("convert", table, folder / "t.h5", "--target", "y"),
        "generate": report("generate", "gaussian", folder / "g.h5", "--rows", 9, "--columns", 3),
        "bench": study,
        "bench.runs": study["runs"][0],
    }
    return {name: sorted(fields) for name, fields in reports.items()}


def surface():
    modules = (oocsolve, oocsolve.rules, oocsolve.gallery, oocsolve.bench)
    values = {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}
    extras = {name: members(value) for name, value in values.items() if is_record(value)}
    with oocsolve.linear_operator(np.eye(2)) as operator:
        extras["oocsolve.linear_operator()"] = described(type(operator))
    with tempfile.TemporaryDirectory() as folder:
        fields = json_fields(Path(folder))
    return {
        "python": {name: described(value) for name, value in values.items()},
        "members": {name: found for name, found in extras.items() if found},
        "flags": flags_by_command(),
        "json": fields,
    }


def accepts_every_call(old, new):
    """Whether a function with the parameters `new` takes each call that one with `old` took, to the same effect."""

    def parsed(text):
        arguments = ast.parse(f"def f{text}: ...").body[0].args
        places = [argument.arg for argument in arguments.posonlyargs + arguments.args]
        names = places + [argument.arg for argument in arguments.kwonlyargs]
        defaults = [None] * (len(places) - len(arguments.defaults)) + arguments.defaults + arguments.kw_defaults
        return places, {name: default and ast.unparse(default) for name, default in zip(names, defaults, strict=True)}

    (old_places, old_defaults), (new_places, new_defaults) = parsed(old), parsed(new)
    added = [default for name, default in new_defaults.items() if name not in old_defaults]
    return new_places[: len(old_places)] == old_places and old_defaults.items() <= new_defaults.items() and all(added)


def lost(old, new, path=""):
    """The paths of the entries in `old` that `new` does not keep."""
    if isinstance(old, dict) and isinstance(new, dict):
        return [entry for name in old for entry in lost(old[name], new.get(name), f"{path}/{name}")]
    if isinstance(old, list) and isinstance(new, list):
        return [f"{path}/{name}" for name in old if name not in new]
    is_signature = all(isinstance(value, str) and value.startswith("(") for value in (old, new))
    return [] if old == new or (is_signature and accepts_every_call(old, new)) else [path]


def test_the_public_surface_is_as_pinned():
    assert surface() == json.loads((HERE / "surface.json").read_text())


def test_nothing_that_was_released_is_lost():
    released, present = (HERE / name for name in ("fixtures/released-surface.json", "surface.json"))
    assert lost(json.loads(released.read_text()), json.loads(present.read_text())) == []


@pytest.mark.parametrize("new", ["(b, A, *, tol=1)", "(A, b, *, tol=2)", "(A, b)", "(A, b, *, tol=1, seed)", None])
def test_a_changed_function_counts_as_lost(new):
    assert lost({"f": "(A, b, *, tol=1)"}, {"f": new}) == ["/f"]


if __name__ == "__main__":
    (HERE / "surface.json").write_text(json.dumps(surface(), indent=1, sort_keys=True) + "\n")
