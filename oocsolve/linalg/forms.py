"""The form in which compiled kernels take a group of rows."""

from __future__ import annotations

from typing import Any

import numpy as np

from oocsolve.core.rounded_rows import RoundedRows


def kernel_form(rows: Any) -> Any:
    """A dense array as it is; rounded rows as a pair; a CSR array as three, with unsigned indices."""
    if isinstance(rows, np.ndarray):
        return rows
    if isinstance(rows, RoundedRows):
        return rows.integers, rows.steps
    unsigned = f"u{rows.indices.itemsize}"
    return rows.indptr.view(unsigned), rows.indices.view(unsigned), rows.data
