"""Output, error exits and signal handling that the commands share."""

import json
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

from oocsolve.storage.stores.address import redact


class Signalled(BaseException):
    """Raised on SIGINT or SIGTERM. typer would catch a KeyboardInterrupt, but lets this exception through."""

    def __init__(self, number: int) -> None:
        self.number = number
        self.advice = ""
        self.report: dict[str, Any] = {"status": "interrupted"}


@contextmanager
def signals_as_exceptions() -> Iterator[None]:
    """Raise `Signalled` on SIGINT and SIGTERM, so that the command unwinds and removes its unfinished output."""

    def stop(number: int, frame: object) -> None:
        raise Signalled(number)

    previous = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def plain(text: str) -> str:
    """Escape control characters other than newline, and characters that the encoding of stdout cannot represent."""
    shown = "".join(c if c.isprintable() or c == "\n" else c.encode("unicode_escape").decode() for c in text)
    encoding = sys.stdout.encoding or "ascii"
    return (
        shown
        if encoding.lower().startswith("utf")
        else shown.replace("×", "x").encode(encoding, "backslashreplace").decode(encoding)
    )


def say(text: str) -> None:
    """Print a message on stderr, as a line of JSON under --log-json."""
    if _asked("--log-json"):
        log_json(event="message", message=text)
    else:
        print(plain(text), file=sys.stderr)


def log_json(**fields: Any) -> None:
    print(json.dumps(fields, allow_nan=False), file=sys.stderr, flush=True)


def print_json(report: dict[str, Any]) -> None:
    print(json.dumps(report, allow_nan=False))


def table(rows: Sequence[Sequence[str]]) -> str:
    """Format rows of cells as left-aligned columns."""
    cells = [[plain(cell).replace("\n", " ") for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def fail(message: str, code: int, report: dict[str, Any] | None = None) -> NoReturn:
    """Print the message, with credentials removed, and exit. Under --json, also print one JSON object on stdout."""
    message = redact(message)
    say(message if report else f"Error: {message}")
    if _asked("--json"):
        empty = {"status": "error", "converged": False, "method": None, "relative_residual": None, "io": None}
        print_json(empty | (report or {}) | {"message": message, "exit_code": code})
    sys.exit(code)


def _asked(flag: str) -> bool:
    """Whether a flag is set on the command line or in the environment.

    The flag is looked up directly, because an error can occur before a command has parsed its flags.
    """
    variable = os.environ.get("OOCSOLVE_" + flag[2:].upper().replace("-", "_"), "")
    return flag in sys.argv or variable.lower() in ("1", "true", "t", "yes", "y", "on")
