"""The flags of solve and plan, turned into what the library takes."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from oocsolve.cli import flags, table_flags
from oocsolve.cli.terminal import say
from oocsolve.core.matrix import DenseMatrix, Matrix, OpenOptions
from oocsolve.core.options import OPTIONS, SolveOptions
from oocsolve.errors import InputError, StorageError, require
from oocsolve.methods import Coordinate, Kaczmarz, chosen_method
from oocsolve.methods.base import Method
from oocsolve.storage.stores.address import parse_address, redact
from oocsolve.storage.tables.options import TableOptions
from oocsolve.views.columns import ColumnRange

if TYPE_CHECKING:
    from oocsolve.storage.tables.table import TableSource

_CONNECT_SECONDS = 10


@dataclass(frozen=True)
class Inputs:
    """A, b and the weights, in any form that the library takes."""

    A: Any
    b: Any
    weights: Any = None
    dropped_rows: int = 0


@dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments and flags of one command, as they were typed."""

    a: str | None
    b: str | None
    options: dict[str, Any]
    """The flags that are declared options of a solve, by name."""
    chooses_ridge: bool
    """Whether --ridge is auto. The ridge in `options` is then zero."""
    as_json: bool
    scheduler: str | None
    lower: str | None
    upper: str | None
    fraction: float | None
    rule: str | None
    schedule: str | None
    directions: int | None
    table: TableOptions
    output: str | None = None
    log_json: bool = False
    overwrite: bool = False
    quiet: bool = False
    keep_unconverged: bool = False
    residuals: str | None = None
    plot: Path | None = None
    state: Path | None = None
    keep_alike: bool = False

    @classmethod
    def of(cls, shared: dict[str, Any], **own: Any) -> "Request":
        """Sort the flags that `solve` and `plan` share into the declared options, those for tables, and the rest."""
        options = {name: shared.pop(name) for name in OPTIONS if name in shared}
        table = TableOptions(**{flag.name: shared.pop(flag.name) for flag in table_flags.ALL})
        chooses_ridge = str(options["ridge"]).lower() == "auto"
        try:
            options["ridge"] = 0.0 if chooses_ridge else float(options["ridge"])
        except ValueError:
            raise InputError(f"--ridge must be a number or auto, not {options['ridge']!r}.") from None
        for name in ("time_limit", "checkpoint_every"):
            if name in options:
                options[name] = flags.seconds(options[name], name)
        return cls(**own, **shared, options=options, table=table, chooses_ridge=chooses_ridge)

    def note(self, text: str) -> None:
        if not self.quiet:
            say(f"Note: {text}")

    @contextmanager
    def solve_options(self) -> Iterator[SolveOptions]:
        """The checked options, with a connection to the cluster if there is one."""
        parsed: dict[str, Any] = {
            "method": self._method(),
            "storage_options": flags.storage_options(self.options["storage_options"]),
            "bounds": None if self.lower is self.upper is None else (_bound(self.lower), _bound(self.upper)),
        }
        with self._client() as client:
            yield SolveOptions(**self.options | parsed, client=client, progress=not (self.log_json or self.quiet))

    @contextmanager
    def sources(self, a: str | None, b: str | None, open_options: OpenOptions) -> Iterator[Inputs]:
        """Yield A and b as the library takes them. If any table flag was given, the table is parsed here."""
        if a is None:
            raise InputError("A is missing. For example: oocsolve solve system.h5::A system.h5::b -o x.npy")
        if b is None and not self.table.target:
            raise InputError(
                "The right-hand side is missing. Give it after A, such as system.h5::b, "
                "or for a table as --target COLUMN."
            )
        if b is not None and self.table.target:
            raise InputError(
                f"Give the right-hand side once: either as B, which is {redact(b)} here, or as --target. "
                + flags.advice_on_stray(b)
            )
        options, weights = self.table, self.options["weights"]
        if options == TableOptions():
            yield Inputs(a, b, weights)
            return
        from oocsolve.storage.opening.tables import open_table

        # A column of weights is read as one more target, so that --drop-missing treats all columns alike.
        column = _column_named(weights, a) if options.target and weights is not None else None
        options = replace(options, target=(*options.target, column)) if column else options
        with open_table(a, options, open_options) as table:
            for note in table.notes:  # --quiet keeps these, since a wrong guess about the text gives a wrong x.
                say(f"Note: {note}")
            rhs, weights = _split_off_weights(table.b) if column else (table.b or b, weights)
            yield Inputs(table.A, rhs, weights, table.dropped)

    def unparsed_table(self, a: str, open_options: OpenOptions) -> "TableSource | None":
        """The table that `sources` would parse, if its files alone make A and b as they are."""
        options = self.options
        if self.b is not None or not self.table.target or options["weights"] is not None or options["transpose"]:
            return None
        from oocsolve.storage.opening.sources import source_of_table
        from oocsolve.storage.opening.table_files import table_files

        files = table_files(a, open_options)
        return None if files is None else source_of_table(files, self.table, open_options)

    def _method(self) -> str | Method:
        """The value of the option `method`: its name, or an action object if the flags of an action were given."""
        given = {name: getattr(self, name) for name in ("fraction", "rule", "schedule", "directions")}
        given = {name: value for name, value in given.items() if value is not None}
        given |= {name: flags.canonical(given[name]) for name in ("rule", "schedule") if name in given}
        method = flags.canonical(self.options["method"])
        if not given:
            chosen_method(method)  # A wrong name is refused before a table is parsed.
            return method
        if method not in ("auto", "kaczmarz", "coordinate"):
            raise InputError(f"--{next(iter(given))} is an option of kaczmarz and coordinate, not of {method}.")
        if method == "auto":
            self.note(f"--{next(iter(given))} is an option of kaczmarz, so that is the method.")
        return (Coordinate if method == "coordinate" else Kaczmarz)(**given)

    @contextmanager
    def _client(self) -> Iterator[Any]:
        if self.scheduler is None:
            yield None
            return
        distributed = require("distributed", "cluster", "--scheduler")
        try:
            client = distributed.Client(self.scheduler, timeout=_CONNECT_SECONDS)
        except ValueError:
            raise InputError(
                f"{redact(self.scheduler)} is not a scheduler's address, such as tcp://HOST:8786."
            ) from None
        except OSError:
            raise StorageError(f"No Dask scheduler answers at {redact(self.scheduler)}.") from None
        with client:
            yield client


def _bound(text: str | None) -> float | str | None:
    """The value of --lower or --upper: a number, or else an address."""
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def _column_named(text: str, table: str) -> str | None:
    """The column of the table that the text names, alone or as TABLE::COLUMN. None if it names other data."""
    address, own = parse_address(text), parse_address(table)
    if own.key is None and address.key is not None and address.absolute().location == own.absolute().location:
        return address.key
    return None if address.remote or address.key is not None or Path(address.location).exists() else text


def _split_off_weights(targets: Matrix | None) -> tuple[Matrix, Matrix]:
    """b, and the weights that were read as its last column."""
    assert isinstance(targets, DenseMatrix)
    count = targets.shape[1] - 1
    rhs = ColumnRange(targets, 0, count)
    rhs.is_vector = count == 1
    return rhs, ColumnRange(targets, count, count + 1)
