"""Measure the peak memory and the device reads of a block of code, as the operating system reports them."""

from __future__ import annotations

import ctypes
import gc
import re
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Self

import psutil

# Memory is sampled at this interval where the system's own peak cannot be reset. A solve's buffers live far longer.
_SAMPLE_SECONDS = 0.002


class Usage:
    """A context manager that measures its block. The figures cover the whole process, so nothing else should run."""

    peak_memory: int
    """The largest rise in resident memory, in bytes."""
    device_bytes: int | None
    """The bytes that came from a device and not from the page cache. Only Linux tells them apart."""

    def __enter__(self) -> Self:
        _release_free_memory()
        self._process, self._done = psutil.Process(), threading.Event()
        self._sampler = None if _reset_peak() else threading.Thread(target=self._sample, daemon=True)
        self._start = self._highest = self._process.memory_info().rss
        self._fetched = self._device_bytes()
        if self._sampler:
            self._sampler.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._done.set()
        if self._sampler:
            self._sampler.join()
        else:
            self._highest = 1024 * int(re.findall(rb"VmHWM:\s*(\d+)", Path("/proc/self/status").read_bytes())[0])
        self.peak_memory = max(self._highest - self._start, 0)
        fetched = self._device_bytes()
        self.device_bytes = None if fetched is None or self._fetched is None else fetched - self._fetched

    def _sample(self) -> None:
        while not self._done.wait(_SAMPLE_SECONDS):
            self._highest = max(self._highest, self._process.memory_info().rss)

    def _device_bytes(self) -> int | None:
        if sys.platform == "linux":
            with suppress(AttributeError, OSError, ValueError, psutil.Error):  # A kernel may keep no count.
                return int(self._process.io_counters().read_bytes)
        return None


def _reset_peak() -> bool:
    """Reset Linux's record of the peak resident memory of this process. Return whether the reset worked."""
    try:
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        return False
    return True


def _release_free_memory() -> None:
    """Return freed memory to the system. Otherwise the measured code could reuse it without raising the peak."""
    gc.collect()
    if sys.platform == "linux":
        with suppress(AttributeError):  # Only glibc has it.
            ctypes.CDLL(None).malloc_trim(0)
