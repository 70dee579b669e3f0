"""The object that `study` returns."""

from __future__ import annotations

import os
from dataclasses import dataclass

from oocsolve.bench.records.findings import Findings
from oocsolve.bench.reporting.html_report import to_html
from oocsolve.bench.reporting.spreadsheet import to_csv
from oocsolve.bench.reporting.terminal import to_text
from oocsolve.storage.output import check_output, replace_atomically


@dataclass(frozen=True)
class Study(Findings):
    """The runs of a study and their conditions, with methods that save them. `str` gives the table of runs."""

    def write_csv(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a CSV file with one row for each run."""
        self._write(path, to_csv(self), overwrite)

    def write_html(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the tables and plots to one self-contained HTML file. Drawing the plots needs matplotlib."""
        self._write(path, to_html(self), overwrite)

    def __str__(self) -> str:
        return to_text(self)

    def _write(self, path: str | os.PathLike[str], text: str, overwrite: bool) -> None:
        with replace_atomically(check_output(path, overwrite=overwrite, inputs=self.paths)) as temporary:
            temporary.write_bytes(text.encode())
