"""The budget holds as the operating system sees it, once the interpreter and its libraries are subtracted."""

import functools
import shutil
import subprocess
import sys

import numpy as np
import pytest
from systems import error, strict_json

from oocsolve import gallery

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="it reads the peak from /proc"),
    pytest.mark.xdist_group("large"),
]

BUDGET = 48_000_000
# A quarter more is allowed for the stacks of threads, the buffers of the BLAS and the allocator's rounding.
ALLOWED = 1.25 * BUDGET
# The manual's bound on what Python and the libraries add to the budget.
LIBRARIES = 300_000_000
# Each large system is over four times the budget, and each tiny one is negligible beside it.
SHAPES = {
    "large": {"tall.h5": (80_000, 400), "tall.zarr": (80_000, 400), "square.h5": (5000, 5000)},
    "tiny": {"tall.h5": (400, 20), "tall.zarr": (400, 20), "square.h5": (40, 40)},
}
CASES = [
    ("tall.h5", "kaczmarz"),
    ("tall.zarr", "kaczmarz"),
    ("tall.h5", "qr"),
    ("tall.h5", "lsqr"),
    ("tall.h5", "coordinate"),
    ("square.h5", "lu"),
]

COMMAND_THEN_PEAK = """
import sys
from oocsolve.cli import main
try:
    main()
finally:
    status = open("/proc/self/status").read()
    print(status.split("VmHWM:")[1].split()[0], file=sys.stderr)
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("resident")
    for size, shapes in SHAPES.items():
        for file, shape in shapes.items():
            gallery.problem("gaussian", *shape).write(folder / f"{size}-{file}", compression="none")
    yield folder
    shutil.rmtree(folder)


def peak(folder, size, file, method, memory):
    """The peak resident bytes of the command in a fresh process, which must find the right x."""
    path = folder / f"{size}-{file}"
    flags = ["--memory", str(memory), "--method", method, "--workers", "2", "--json"]
    arguments = [sys.executable, "-c", COMMAND_THEN_PEAK, "solve", f"{path}::A", f"{path}::b", *flags]
    done = subprocess.run(arguments, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    report = strict_json(done.stdout)
    assert report["method"] == method
    assert error(np.array(report["x"]), gallery.problem("gaussian", *SHAPES[size][file]).x) < 1e-6
    return int(done.stderr.split()[-1]) * 1024


@functools.cache
def baseline(folder, file, method):
    """The peak on a tiny system. It is the lesser of two runs, because the first may have to compile kernels."""
    return min(peak(folder, "tiny", file, method, BUDGET) for _ in range(2))


def growth(folder, file, method, memory):
    """The bytes by which the peak on the large system exceeds the baseline."""
    before = baseline(folder, file, method)
    if method == "lsqr":
        # Only a large system has a 16-bit working copy. That loads the compiler, as kaczmarz always does, and its
        # first run compiles kernels, which the libraries' share must cover.
        before = baseline(folder, file, "kaczmarz")
        assert peak(folder, "large", file, method, memory) <= memory + LIBRARIES
    return peak(folder, "large", file, method, memory) - before


@pytest.mark.parametrize(("file", "method"), CASES)
def test_the_libraries_take_no_more_than_the_manual_says(folder, file, method):
    assert baseline(folder, file, method) <= LIBRARIES


@pytest.mark.parametrize(("file", "method"), CASES)
def test_resident_memory_grows_by_no_more_than_the_budget(folder, file, method):
    assert growth(folder, file, method, BUDGET) <= ALLOWED


@pytest.mark.parametrize("method", ["kaczmarz", "qr", "lsqr"])
def test_a_twofold_overrun_would_be_caught(folder, method):
    assert growth(folder, "tall.h5", method, 2 * BUDGET) > ALLOWED
