"""A solve that fails or is interrupted leaves no thread, file or signal handler behind."""

import _thread
import os
import signal

import numpy as np
import pytest
from systems import BUDGETS, METHODS, Watched, easy_square, failing_at, our_threads
from tiers import slow_except

from oocsolve import StorageError, solve


def open_files():
    return len(os.listdir("/dev/fd"))


@pytest.mark.parametrize("method", slow_except(METHODS, "lu"))
def test_a_read_error_at_any_stage_leaves_nothing(tmp_path, method):
    A, b = easy_square(700)
    options = {"method": method, "memory": BUDGETS[method], "scratch": tmp_path}
    clean = Watched(A)
    solve(clean, b, **options)
    files, handler = open_files(), signal.getsignal(signal.SIGINT)
    for number in np.unique(np.linspace(1, len(clean.reads), 9).astype(int)):
        with pytest.raises(StorageError, match="injected"):
            solve(Watched(A, failing_at(number)), b, **options)
        assert not our_threads()
        assert not os.listdir(tmp_path)
        assert open_files() <= files
        assert signal.getsignal(signal.SIGINT) is handler


@pytest.mark.parametrize("method", METHODS)
def test_ctrl_c_leaves_no_thread(method):
    A, b = easy_square(700)
    interrupting = Watched(A, lambda count: count == 3 and _thread.interrupt_main())
    with pytest.raises(KeyboardInterrupt):
        solve(interrupting, b, method=method, memory=BUDGETS[method])
    assert not our_threads()


def test_an_error_in_the_callback_leaves_no_thread():
    with pytest.raises(ZeroDivisionError):
        solve(*easy_square(700), method="kaczmarz", memory="2MB", callback=lambda progress: 1 / 0)
    assert not our_threads()


def test_the_threads_of_a_solve_are_seen_while_it_runs():
    """Without this, the checks that no thread is left would pass if the threads were merely renamed."""
    A, b = easy_square(700)
    seen = set()
    solve(Watched(A, lambda count: seen.update(our_threads())), b, method="lu", memory=BUDGETS["lu"])
    assert seen
    assert not our_threads()
