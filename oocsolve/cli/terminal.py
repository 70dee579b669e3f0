"""What the commands print, and how they end."""

import json
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

from oocsolve.storage.stores.address import redact


class Signalled(BaseException):
    """SIGINT or SIGTERM. Unlike KeyboardInterrupt, typer lets it through."""

    def __init__(self, number: int) -> None:
        self.number = number
        self.advice = ""
        self.report: dict[str, Any] = {"status": "interrupted"}


@contextmanager
def signals_as_exceptions() -> Iterator[None]:
    """So that either signal unwinds the command, which removes unfinished output."""

    def stop(number: int, frame: object) -> None:
        raise Signalled(number)

    previous = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def plain(text: str) -> str:
    """Text that cannot steer the terminal, and that its encoding can hold."""
    shown = "".join(c if c.isprintable() or c == "\n" else c.encode("unicode_escape").decode() for c in text)
    encoding = sys.stdout.encoding or "ascii"
    return (
        shown
        if encoding.lower().startswith("utf")
        else shown.replace("×", "x").encode(encoding, "backslashreplace").decode(encoding)
    )


def say(text: str) -> None:
    """A message, on stderr. Under --log-json every line there is JSON."""
    if _asked("--log-json"):
        log_json(event="message", message=text)
    else:
        print(plain(text), file=sys.stderr)


def log_json(**fields: Any) -> None:
    print(json.dumps(fields, allow_nan=False), file=sys.stderr, flush=True)


def print_json(report: dict[str, Any]) -> None:
    print(json.dumps(report, allow_nan=False))


def table(rows: Sequence[Sequence[str]]) -> str:
    """Columns lined up."""
    cells = [[plain(cell).replace("\n", " ") for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def fail(message: str, code: int, report: dict[str, Any] | None = None) -> NoReturn:
    """With --json, stdout still gets its one object."""
    message = redact(message)
    say(message if report else f"Error: {message}")
    if _asked("--json"):
        empty = {"status": "error", "converged": False, "method": None, "relative_residual": None, "io": None}
        print_json(empty | (report or {}) | {"message": message, "exit_code": code})
    sys.exit(code)


def _asked(flag: str) -> bool:
    """Errors can come before, and from outside, the command that knows its own flags."""
    variable = os.environ.get("OOCSOLVE_" + flag[2:].upper().replace("-", "_"), "")
    return flag in sys.argv or variable.lower() in ("1", "true", "t", "yes", "y", "on")
