"""The flags for tables, shared by the commands that read them."""

from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from oocsolve.storage.tables import TableOptions

_COLUMNS_PANEL = "Tables"
_FORMAT_PANEL = "Text tables whose format is ambiguous"

Target = Annotated[
    list[str] | None,
    typer.Option(
        "--target",
        metavar="NAME",
        help="The column that is b. Repeat it, or use commas, for several.",
        rich_help_panel=_COLUMNS_PANEL,
    ),
]
Columns = Annotated[
    list[str] | None,
    typer.Option(
        "--columns",
        metavar="NAME,...",
        help="The columns of A, in order. By default, all but the target.",
        rich_help_panel=_COLUMNS_PANEL,
    ),
]
Intercept = Annotated[
    bool, typer.Option("--intercept", help="Put a column of ones first in A.", rich_help_panel=_COLUMNS_PANEL)
]
DropMissing = Annotated[
    bool,
    typer.Option(
        "--drop-missing", help="Leave out rows that lack a value in a column in use.", rich_help_panel=_COLUMNS_PANEL
    ),
]
TimeUnit = Annotated[
    str | None,
    typer.Option(
        "--time-unit",
        metavar="UNIT",
        help="Use dates and times as numbers of seconds, hours, days, years and so on, counted from 1970.",
        rich_help_panel=_COLUMNS_PANEL,
    ),
]
Delimiter = Annotated[
    str | None,
    typer.Option(
        "--delimiter",
        metavar="MARK",
        help="What separates cells: comma, semicolon, tab, space, or one character.",
        rich_help_panel=_FORMAT_PANEL,
    ),
]
Decimal = Annotated[
    str | None,
    typer.Option(
        "--decimal",
        metavar="MARK",
        help="The decimal mark: point or comma. The other may then separate thousands.",
        rich_help_panel=_FORMAT_PANEL,
    ),
]
Encoding = Annotated[
    str | None,
    typer.Option(
        "--encoding", metavar="NAME", help="The text encoding, such as cp1251.", rich_help_panel=_FORMAT_PANEL
    ),
]
HeaderRow = Annotated[
    int | None,
    typer.Option(
        "--header-row",
        metavar="LINE",
        help="The line of the column names, counted from 1, or 0 if there is none.",
        rich_help_panel=_FORMAT_PANEL,
    ),
]


def table_options(
    *,
    target: list[str] | None = None,
    columns: list[str] | None = None,
    intercept: bool = False,
    drop_missing: bool = False,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header_row: int | None = None,
    time_unit: str | None = None,
) -> "TableOptions":
    """Convert the flags to `TableOptions`. With no flag given, the result equals `TableOptions()`."""
    from oocsolve.storage.tables import TableOptions

    return TableOptions(
        target=tuple(target or ()),
        columns=tuple(columns or ()),
        intercept=intercept,
        drop_missing=drop_missing,
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        header_row=header_row,
        time_unit=time_unit,
    )
