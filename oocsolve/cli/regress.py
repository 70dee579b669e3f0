"""The commands `oocsolve regress` and `oocsolve predict`: their flags."""

from pathlib import Path
from typing import Annotated, Any

import typer

from oocsolve.cli import flags, table_flags

Memory = Annotated[
    str | None, typer.Option(metavar="SIZE", help="The memory budget. By default, half of what is available.")
]
Workers = Annotated[int | None, typer.Option(metavar="N", help="Threads to use. By default, one for each core.")]
Strict = Annotated[bool, typer.Option("--strict", help="Refuse a matrix with missing chunks.")]

_DATA_HELP = "A table (a file, a folder, a quoted pattern, or - for CSV on stdin), or a matrix."


@flags.with_shared_flags(*table_flags.ALL)
def regress(
    data: Annotated[str | None, typer.Argument(metavar="DATA", show_default=False, help=_DATA_HELP)] = None,
    b: Annotated[
        str | None, typer.Argument(metavar="B", show_default=False, help="The target of a matrix, as an address.")
    ] = None,
    target: Annotated[
        list[str] | None, typer.Option(metavar="NAME,...", help="The column to explain, or several.")
    ] = None,
    columns: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME,...", help="The predictors; text is a category. By default, all other columns."),
    ] = None,
    categories: Annotated[
        list[str] | None, typer.Option(metavar="NAME,...", help="Predictors that get a coefficient for each level.")
    ] = None,
    absorb: Annotated[
        list[str] | None, typer.Option(metavar="NAME,...", help="Categories whose effects are fitted but not listed.")
    ] = None,
    weights: Annotated[
        str | None, typer.Option(metavar="NAME", help="The column of weights, or the address of a vector.")
    ] = None,
    intercept: Annotated[bool, typer.Option("--intercept/--no-intercept", help="Fit a constant.")] = True,
    ridge: Annotated[
        str, typer.Option(metavar="L", help="Shrink all coefficients but the intercept, by this much or by auto.")
    ] = "0",
    errors: Annotated[str, typer.Option(metavar="KIND", help="Standard errors: classical or robust.")] = "classical",
    cluster: Annotated[str | None, typer.Option(metavar="NAME", help="Cluster the errors by this column.")] = None,
    output: Annotated[
        str | None,
        typer.Option("--output", "-o", metavar="PATH", help="Write the coefficients as .csv, .json or .parquet."),
    ] = None,
    save: Annotated[Path | None, typer.Option(metavar="FILE", help="Save the model, for oocsolve predict.")] = None,
    state: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Add these rows to the model in FILE, unless they are in it already."),
    ] = None,
    keep_alike: Annotated[
        bool,
        typer.Option("--keep-alike", help="With --state, count a file even if one at another path has the same rows."),
    ] = False,
    overwrite: flags.Overwrite = False,
    as_json: flags.Json = False,
    quiet: flags.Quiet = False,
    memory: Memory = None,
    workers: Workers = None,
    scratch: flags.Scratch = None,
    strict: Strict = False,
    storage_options: flags.StorageOptions = None,
    **table: Any,
) -> None:
    """Fit a linear model to a table, with categories, fixed effects and standard errors."""
    given: dict[str, Any] = dict(locals(), storage_options=flags.storage_options(storage_options))
    from oocsolve.cli.regressing import run_regress

    run_regress(**given.pop("table"), **given)


@flags.with_shared_flags(*table_flags.TEXT_FORMAT)
def predict(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A model from regress --save or --state.")],
    data: Annotated[str, typer.Argument(metavar="DATA", help=_DATA_HELP)],
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="PATH", help="A .csv, .json or .parquet file, or - for stdout.")
    ] = "-",
    keep: Annotated[
        list[str] | None, typer.Option(metavar="NAME,...", help="Columns to copy to the output, such as a key.")
    ] = None,
    overwrite: flags.Overwrite = False,
    as_json: flags.Json = False,
    quiet: flags.Quiet = False,
    memory: Memory = None,
    workers: Workers = None,
    scratch: flags.Scratch = None,
    strict: Strict = False,
    storage_options: flags.StorageOptions = None,
    **table: Any,
) -> None:
    """Write a saved model's prediction for each row of new data."""
    given: dict[str, Any] = dict(locals(), storage_options=flags.storage_options(storage_options))
    from oocsolve.cli.regressing import run_predict

    run_predict(**given.pop("table"), **given)
