"""Write a gallery problem, or a copy of a parsed table, to temporary files that are removed however the study ends."""

from __future__ import annotations

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from oocsolve.api.conversion import convert
from oocsolve.bench.measuring.budgets import nbytes_of
from oocsolve.core.matrix import Matrix
from oocsolve.errors import StorageError
from oocsolve.gallery import Problem
from oocsolve.storage.stores.scratch import check_space

# The trials open the file by name, so the file would outlive a study that was killed. A helper process runs this
# script, which waits for its stdin to close and then removes the folder. Stdin closes however the study ends.
_SWEEPER = "import shutil, sys; sys.stdin.read(); shutil.rmtree(sys.argv[1], ignore_errors=True)"


@contextmanager
def generated(problem: Problem, scratch: Path | None) -> Iterator[tuple[str, str]]:
    """Write the problem under `scratch`, and yield the addresses of A and b."""
    with _folder(scratch, problem.nbytes + 8 * sum(problem.shape)) as folder:
        path = folder / f"{problem.name}.h5"
        problem.write(path)
        yield f"{path}::A", f"{path}::b"


@contextmanager
def copied(matrix: Matrix, scratch: Path | None) -> Iterator[str]:
    """Write the matrix to plain HDF5 under `scratch`, and yield the address of the copy."""
    with _folder(scratch, nbytes_of(matrix)) as folder:
        yield convert(matrix, folder / "copy.h5", scratch=scratch).A


@contextmanager
def _folder(scratch: Path | None, nbytes: int) -> Iterator[Path]:
    parent = check_space(scratch, nbytes)
    try:
        folder = Path(tempfile.mkdtemp(prefix="oocsolve-bench-", dir=parent)).absolute()
    except OSError as error:
        raise StorageError(
            f"Cannot make a folder in {parent}: {error.strerror}. Name another place (--scratch)."
        ) from error
    with ExitStack() as stack:
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        # The helper gets its own process session, so that the terminal's signals to the study do not reach it.
        command = [sys.executable, "-I", "-S", "-c", _SWEEPER, str(folder)]
        stack.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True))
        yield folder
