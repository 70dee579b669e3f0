"""The process of one trial: a request comes pickled on stdin, and a Run or an error leaves on stdout."""

from __future__ import annotations

import os
import pickle
import sys
import threading

from oocsolve.bench.measuring.measure import measure
from oocsolve.errors import OocsolveError


def main() -> None:
    # Redirect stdout to stderr, so that nothing a library prints can corrupt the pickled answer.
    answer = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    outcome: object
    try:
        request = pickle.load(sys.stdin.buffer)
        threading.Thread(target=_end_with_parent, daemon=True).start()
        outcome = measure(*request)
    except OocsolveError as error:
        outcome = error
    with answer:
        pickle.dump(outcome, answer)


def _end_with_parent() -> None:
    """Exit when stdin closes. The parent holds stdin open for as long as the parent lives."""
    while os.read(0, 1):
        pass
    os._exit(1)
