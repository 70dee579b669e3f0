"""Running the command without starting another interpreter.

Where the process itself matters, as with signals, imports and resident memory, use `run` in systems.py.
"""

import contextlib
import io
import os
from types import SimpleNamespace
from unittest import mock

import pytest
import typer
from systems import strict_json

from oocsolve.cli import app, main


class _Stream(io.StringIO):
    """Captured output. Without an encoding, the command would confine itself to ASCII."""

    encoding = "utf-8"


def call(*arguments, code=0, env=None, cwd=None):
    """Run the command, insist on its exit code, and return what it printed."""
    out, err = _Stream(), _Stream()
    with (
        mock.patch("sys.argv", ["oocsolve", *map(str, arguments)]),
        mock.patch.dict(os.environ, env) if env else contextlib.nullcontext(),
        contextlib.chdir(cwd) if cwd else contextlib.nullcontext(),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
        pytest.raises(SystemExit) as ending,
    ):
        main()
    assert "Traceback" not in err.getvalue(), err.getvalue()
    assert ending.value.code == code, err.getvalue()
    return SimpleNamespace(stdout=out.getvalue(), stderr=err.getvalue())


def report(*arguments, **options):
    """Run the command with --json, and return the object that it printed."""
    return strict_json(call(*arguments, "--json", **options).stdout)


def flags_by_command():
    """The flags and argument names of each command."""
    found = typer.main.get_command(app).commands
    return {name: sorted(flag for option in command.params for flag in option.opts) for name, command in found.items()}


def table_reports(source, *flags):
    """Solve a table directly, through a saved fit, and through two converted copies, all in the working folder."""
    call("solve", source, *flags, "--state", "fit.npz")
    reports = [report("solve", source, *flags), report("solve", "--state", "fit.npz")]
    for copy in ("copy.h5", "copy.zarr"):
        written = report("convert", source, copy, *flags)
        reports.append(report("solve", written["A"], written["b"]))
    return reports
