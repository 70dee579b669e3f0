"""Running the command without starting another interpreter."""

import contextlib
import io
from types import SimpleNamespace
from unittest import mock

import pytest
from systems import strict_json

from oocsolve.cli import main


def call(*arguments, code=0):
    """Run the command, insist on its exit code, and return what it printed."""
    out, err = io.StringIO(), io.StringIO()
    with (
        mock.patch("sys.argv", ["oocsolve", *map(str, arguments)]),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
        pytest.raises(SystemExit) as ending,
    ):
        main()
    assert ending.value.code == code, err.getvalue()
    return SimpleNamespace(stdout=out.getvalue(), stderr=err.getvalue())


def report(*arguments, code=0):
    return strict_json(call(*arguments, "--json", code=code).stdout)
