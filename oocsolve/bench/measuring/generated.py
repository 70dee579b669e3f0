"""A gallery problem in a temporary file."""

from __future__ import annotations

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from oocsolve.errors import StorageError
from oocsolve.gallery import Problem
from oocsolve.storage.stores.scratch import check_space

# The file needs a name for the trials to open it by, so it would outlive a study that was killed. This process
# waits for its stdin to close, which happens however the study ends, and then removes the folder.
_SWEEPER = "import shutil, sys; sys.stdin.read(); shutil.rmtree(sys.argv[1], ignore_errors=True)"


@contextmanager
def generated(problem: Problem, scratch: Path | None) -> Iterator[tuple[str, str]]:
    """The addresses of A and b."""
    parent = check_space(scratch, problem.nbytes + 8 * sum(problem.shape))
    try:
        folder = Path(tempfile.mkdtemp(prefix="oocsolve-bench-", dir=parent)).absolute()
    except OSError as error:
        raise StorageError(
            f"Cannot make a folder in {parent}: {error.strerror}. Name another place (--scratch)."
        ) from error
    with ExitStack() as stack:
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        # In a session of its own, the signals that a terminal sends to the study do not reach it.
        command = [sys.executable, "-I", "-S", "-c", _SWEEPER, str(folder)]
        stack.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True))
        path = folder / f"{problem.name}.h5"
        problem.write(path)
        yield f"{path}::A", f"{path}::b"
