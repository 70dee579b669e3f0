"""The I/O-cost study: which method and settings cost least on this matrix and this storage."""

from oocsolve.bench.findings import Run, Study
from oocsolve.bench.projection import Storage
from oocsolve.bench.runner import study
from oocsolve.bench.sweep import Trial

__all__ = ["Run", "Storage", "Study", "Trial", "study"]
