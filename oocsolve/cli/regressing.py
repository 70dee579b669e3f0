"""The work of the commands regress and predict, which is imported only when one of them runs."""

import dataclasses
from contextlib import suppress
from pathlib import Path
from typing import Any

from oocsolve.cli.flags import advice_on_stray
from oocsolve.cli.terminal import plain, print_json, say
from oocsolve.core.matrix import OpenOptions
from oocsolve.errors import InputError, OocsolveError, require
from oocsolve.regression.model import Model
from oocsolve.regression.regress import regress
from oocsolve.storage.opening.patterns import expand
from oocsolve.storage.output import check_output
from oocsolve.storage.output.tables import TableOutput
from oocsolve.storage.stores.address import parse_address, redact
from oocsolve.storage.tables.wording import counted


def run_regress(
    data: str | None,
    b: str | None,
    target: list[str] | None,
    ridge: str,
    output: str | None,
    save: Path | None,
    overwrite: bool,
    as_json: bool,
    quiet: bool,
    **options: Any,
) -> None:
    if b is not None and target:
        raise InputError(
            f"Give the target once: either as B, which is {redact(b)} here, or as --target. {advice_on_stray(b)}"
        )
    _check_stdout(output, as_json)
    inputs = [*_local_files(data, b, options["weights"], *(target or ())), *filter(None, [options["state"]])]
    table = None
    if output is not None:
        require("pyarrow", "tables", "Writing a table")
        table = TableOutput.parse(output, overwrite=overwrite, inputs=inputs)
    if save is not None:
        save = check_output(save, overwrite=overwrite, inputs=inputs)
        if table is not None and table.path == save:
            raise InputError(f"The coefficients and the model would both go to {save}. Give each its own file.")
    options |= {"columns": options["columns"] or None, "errors": options["errors"].lower()}
    model = regress(data, b or (target[0] if target and len(target) == 1 else target), ridge=_ridge(ridge), **options)
    if save is not None:
        model.save(save)
    if table is not None:
        _write_coefficients(model, table)
    if options["state"] is not None and data is not None and not quiet:
        say(f"Added {counted(model.added_rows, 'new row')} to {options['state']}.")
    if as_json:
        print_json({"status": "fitted", **model.to_dict(), "output": output, "exit_code": 0})
    elif output != "-" and not (quiet and (output or save or options["state"])):
        print(plain(str(dataclasses.replace(model, warnings=()))))
    for warning in model.warnings:
        say(f"Warning: {warning}")


def run_predict(
    model: Path, data: str, output: str, overwrite: bool, as_json: bool, quiet: bool, **options: Any
) -> None:
    _check_stdout(output, as_json)
    TableOutput.parse(output, overwrite=overwrite, inputs=[model, *_local_files(data)])
    counts = Model.load(model, memory=options["memory"]).write_predictions(data, output, overwrite=overwrite, **options)
    for warning in counts.warnings:
        say(f"Warning: {warning}")
    empty = counts.missing_values + counts.new_levels
    causes = f" Left empty: {counts.missing_values:,} for a missing value, and {counts.new_levels:,} for a new level."
    if empty or not quiet:
        say(f"Predicted {counts.rows - empty:,} of {counted(counts.rows, 'row')}.{causes * bool(empty)}")
    if as_json:
        print_json({"status": "predicted", **dataclasses.asdict(counts), "output": output, "exit_code": 0})


def _check_stdout(output: str | None, as_json: bool) -> None:
    if as_json and output == "-":
        raise InputError("--json takes stdout, so the table needs a file. Name one with -o.")


def _ridge(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text.lower()


def _local_files(*sources: str | None) -> list[Path]:
    """The local files that these arguments name or match, which no output may replace."""
    files = []
    for source in filter(None, sources):
        with suppress(OocsolveError):  # It may name a column. Any other fault is reported when the data is opened.
            if not parse_address(source).remote:
                files += [Path(parse_address(single).location) for single in (source, *expand(source, OpenOptions()))]
    return [file for file in files if file.exists()]


def _write_coefficients(model: Model, output: TableOutput) -> None:
    import pyarrow as pa

    from oocsolve.storage.tables.arrow import number_array, text_array

    labels, figures = model._table()
    arrays = [*map(text_array, labels.values()), *map(number_array, figures.values())]
    batch = pa.RecordBatch.from_arrays(arrays, [*labels, *figures])
    output.write(batch.schema, [batch])
