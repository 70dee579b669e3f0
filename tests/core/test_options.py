"""Each option is declared once. What cannot be generated from the declaration is held to it here."""

import inspect
import re
from pathlib import Path

import pytest
import typer
from systems import consistent

import oocsolve
from oocsolve.cli import app
from oocsolve.core.options import OPTIONS
from oocsolve.methods import named_methods


def test_solve_has_the_declared_options_and_their_defaults():
    parameters = inspect.signature(oocsolve.solve).parameters
    own = {name: parameter.default for name, parameter in parameters.items() if name not in ("A", "b", "check")}
    assert own == {name: option.default for name, option in OPTIONS.items()}


@pytest.mark.parametrize("name", OPTIONS)
def test_an_option_is_documented_and_taken_by_plan(name):
    reference = (Path(__file__).parents[2] / "docs" / "reference.md").read_text("utf-8")
    assert f"`{name}`" in reference
    assert f"{name}: {OPTIONS[name].help}" in " ".join(oocsolve.solve.__doc__.split())
    assert OPTIONS[name].help.isascii()
    assert oocsolve.plan(*consistent(9, 3), **{name: OPTIONS[name].default}).method == "qr"


@pytest.mark.parametrize("command", ["solve", "plan"])
def test_the_commands_have_the_declared_flags(command):
    flags = {flag.name: flag for flag in typer.main.get_command(app).commands[command].params}
    for name, option in OPTIONS.items():
        assert (name in flags) == (option.flag is not None and (option.flag.plans or command == "solve"))
        if name in flags:
            assert (flags[name].default, flags[name].help) == (option.default, option.help)


def test_the_help_names_every_method():
    assert set(named_methods()) <= set(re.findall(r"\w+", OPTIONS["method"].help))
