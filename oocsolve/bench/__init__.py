"""The I/O-cost study: which method and settings cost least on a given matrix and storage.

Each layer imports only from the layers below it:

    runner.py    plots.py      `study`, which runs every trial; the plot of a single solve
    measuring/   reporting/    time one trial from a cold cache; present the findings as text, CSV or HTML
    records/                   the data types: `Trial`, `Run`, `Findings`, `Storage`; the choice of the best run
"""

from oocsolve.bench.records.projection import Storage
from oocsolve.bench.records.run import Run
from oocsolve.bench.records.sweep import Trial
from oocsolve.bench.reporting.study import Study
from oocsolve.bench.runner import study

__all__ = ["Run", "Storage", "Study", "Trial", "study"]
