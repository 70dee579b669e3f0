"""The form in which compiled kernels take a group of rows."""

from __future__ import annotations

from typing import Any

import numpy as np


def kernel_form(rows: Any) -> Any:
    """A dense array as it is; a CSR array as its three arrays, with unsigned indices."""
    if isinstance(rows, np.ndarray):
        return rows
    unsigned = f"u{rows.indices.itemsize}"
    return rows.indptr.view(unsigned), rows.indices.view(unsigned), rows.data
