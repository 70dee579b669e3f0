"""Waiting for a cluster's tasks while still responding to signals, and reporting their failures."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from typing import Any

from oocsolve.errors import OocsolveError, StorageError
from oocsolve.storage.stores.address import redact

_POLL_SECONDS = 0.25


def waiting(future: Any, hopeless: Callable[[], bool] = lambda: False) -> Iterator[None]:
    """Yield at short intervals until the task has ended, or `hopeless` says that it never will."""
    while not future.done():
        try:
            # `distributed.wait` would use the process's default client, which may be another one, or absent.
            future.exception(timeout=_POLL_SECONDS)
        except TimeoutError:
            if hopeless():
                return
            yield
        except CancelledError:
            return


def result_of(future: Any) -> Any:
    try:
        return future.result()
    except OocsolveError:
        raise
    except (Exception, CancelledError) as error:
        raise StorageError(
            f"The Dask cluster failed ({type(error).__name__}: {redact(str(error))}). Check that its workers have "
            "oocsolve installed, can reach the data by the same address, and have room for the memory budget."
        ) from error
