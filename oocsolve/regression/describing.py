"""What `oocsolve info` says of a saved fit or a saved model."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from oocsolve.errors import OocsolveError
from oocsolve.regression import fit, model
from oocsolve.regression.counting.sources import Counted
from oocsolve.storage.output.state_files import read_summary


def describe_saved(path: Path) -> dict[str, Any] | None:
    """The rows, columns, sources and warnings of the file, as JSON values. None if it is neither a fit nor a model."""
    if _is_saved(path, fit.KIND):
        state = fit.read_fit(path)
        rows, n_cols = (state.triangle.rows, len(state.triangle.square.side)) if state.triangle else (0, 0)
        facts = {"rows": rows, "columns": n_cols, "column_names": state.column_names, "target": state.target}
        return facts | _of_sources(state.counted, state.warnings)
    if _is_saved(path, model.KIND):
        saved = model.Model.load(path)
        facts = {"rows": saved.rows, "columns": len(saved.names), "column_names": saved.names, "target": saved.targets}
        return facts | _of_sources(saved._ledger.counted if saved._ledger else (), saved.warnings)
    return None


def _of_sources(sources: Sequence[Counted], warnings: Sequence[str]) -> dict[str, Any]:
    return {
        "sources": [{"name": source.name, "rows": source.rows, "added": source.added} for source in sources],
        "warnings": list(dict.fromkeys((*warnings, *(warning for source in sources for warning in source.warnings)))),
    }


def _is_saved(path: Path, kind: str) -> bool:
    try:
        read_summary(path, kind)
    except OocsolveError:
        return False
    return True
