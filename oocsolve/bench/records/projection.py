"""Estimate what a run would cost on other storage, from the requests and bytes that the run counted."""

from __future__ import annotations

from dataclasses import dataclass

from oocsolve.core.checks import check_count, check_number
from oocsolve.core.matrix import REMOTE_READS_IN_FLIGHT
from oocsolve.errors import InputError
from oocsolve.result import IO

HERE = "here"
"""The name given to the storage that holds A, whose latency and bandwidth are measured."""


@dataclass(frozen=True)
class Storage:
    """A model of a storage device or service: its latency, bandwidth and price."""

    name: str
    latency: float
    """Seconds from a request to its first byte."""
    bandwidth: float
    """Bytes per second, for all requests together."""
    price: float = 0.0
    """The price of one request, in `currency`."""
    in_flight: int = 1
    """The number of concurrent requests, whose latencies overlap."""
    currency: str = "USD"

    def __post_init__(self) -> None:
        check_number(self.latency, "latency")
        check_number(self.bandwidth, "bandwidth", positive=True)
        check_number(self.price, "price")
        check_count(self.in_flight, "in_flight")

    def seconds(self, io: IO) -> float:
        """The time that the reads and writes counted in `io` would take, with nothing cached."""
        waiting = io.requests * self.latency / self.in_flight
        return waiting + (io.bytes_read + io.scratch_bytes) / self.bandwidth


@dataclass(frozen=True)
class Projection:
    """The estimated time and price of one run on one kind of storage."""

    storage: str
    seconds: float
    price: float


# Round figures for each class of device, not any one product.
STORAGE = {
    storage.name: storage
    for storage in (
        Storage("nvme", latency=1e-4, bandwidth=3e9),
        Storage("hdd", latency=8e-3, bandwidth=1.8e8),
        Storage("object", latency=5e-2, bandwidth=5e8, price=4e-7, in_flight=REMOTE_READS_IN_FLIGHT),
    )
}


def storage_for(given: object) -> Storage:
    """Return the `Storage` for a name in `STORAGE`. A `Storage` is returned as it is."""
    if isinstance(given, Storage):
        return given
    if isinstance(given, str) and given in STORAGE:
        return STORAGE[given]
    raise InputError(
        f"{given!r} is not a kind of storage. Give some of {', '.join(STORAGE)}, or a latency and bandwidth."
    )
