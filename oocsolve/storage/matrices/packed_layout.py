"""The layout of a matrix whose stored values are packed."""

from __future__ import annotations

from oocsolve.core.matrix import Layout


class PackedLayout(Layout):
    """The layout of a matrix whose reads scale or offset the stored values, which then outgrow `stored_dtype`."""
