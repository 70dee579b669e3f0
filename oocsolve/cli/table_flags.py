"""The flags for tables, shared by the commands that read them. Each is named after its field of `TableOptions`."""

from oocsolve.cli.flags import flag

TEXT_FORMAT = (
    flag("delimiter", str, "MARK", "What separates cells: comma, semicolon, tab, space, or one character."),
    flag("decimal", str, "MARK", "The decimal mark: point or comma. The other may then separate thousands."),
    flag("encoding", str, "NAME", "The text encoding, such as cp1251."),
    flag("header_row", int, "LINE", "The line of the column names, counted from 1, or 0 if there is none."),
)
ALL = (
    flag("target", list[str], "NAME", "The column that is b. Repeat it, or use commas, for several."),
    flag("columns", list[str], "NAME,...", "The columns of A, in order. By default, all but the target."),
    flag("intercept", bool, None, "Put a column of ones first in A."),
    flag("drop_missing", bool, None, "Leave out rows that lack a value in a column in use."),
    flag(
        "time_unit",
        str,
        "UNIT",
        "Use dates and times as numbers of seconds, hours, days, years and so on, counted from 1970.",
    ),
    *TEXT_FORMAT,
)
