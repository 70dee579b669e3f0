"""Share a memory budget among a method's own arrays, group buffers, decompression and resident groups."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

from oocsolve.paging.groups import Groups, RowProfile
from oocsolve.storage.matrices.cuts import TOLERATED_AMPLIFICATION

# The bookkeeping for each group: its bounds, its offsets and the schedule's records.
_BYTES_PER_GROUP = 96
# The Python objects of a resident group.
_BYTES_PER_RESIDENT = 1024
# Below this size of group, threads spend longer passing the GIL around than computing.
_SMALLEST_PARALLEL_GROUP = 1 << 18
# Buffers leave this share of the free memory for resident groups and for the method's optional use.
_SPARE_SHARE = 0.3
# Buffers also leave room for `MemoryNeeds.reserved`, unless that is more than this share of the free memory.
_MOST_RESERVED = 0.5
# SciPy's CSR products, and the kernels, index a group's entries with 32 bits.
_MOST_SPARSE_ENTRIES = 2**31 - 1
# For a matrix of fewer bytes, handing groups from thread to thread costs more than overlapping the reads gains.
_WORTH_READ_AHEAD = 64_000_000
# A sequential method gets at most this many lanes, which serve only the passes that verify x.
_MOST_VERIFYING_LANES = 4
# Groups are made high enough that there are about this many at most, which bounds the bookkeeping.
_MOST_GROUPS = 1_000_000


@dataclass(frozen=True)
class MemoryNeeds:
    """The memory that a method needs beside the groups themselves, in bytes, and how it wants to be given rows."""

    fixed: int
    """Bytes that depend on neither the groups nor the workers."""
    per_lane: int
    """Bytes for each worker of a pass."""
    per_row: int
    """Bytes for each row of a group that is being worked on."""
    group_bytes: int
    """The size of group that suits the method."""
    group_copies: float = 0.0
    """The number of temporary arrays that are each the size of a group."""
    panel_row_bytes: int = 0
    """Bytes for each row, if the method keeps a dense copy of one group."""
    least_rows: int = 1
    """Groups are at least this high, if the budget allows."""
    most_rows: int | None = None
    """Groups are at most this high, unless efficient reads need more rows."""
    wanted: int = 0
    """Further bytes that the method can put to use, but does not need."""
    reserved: int = 0
    """The part of `wanted` that the method should get before any group stays resident."""
    sequential: bool = False
    """The method works on `at_once` groups at a time, while the next are read."""
    at_once: int = 1
    by_columns: bool = False
    """The method streams the rows of Aᵀ."""
    resident_rows: int | None = None
    """The method expects to revisit only this many leading rows."""
    scratch: int = 0
    """Bytes of scratch space on disk."""


@dataclass(frozen=True, eq=False)
class Paging:
    """How a matrix is paged within a budget: its groups, and the threads and buffers that serve them."""

    groups: Groups
    lanes: int
    """The number of workers that share a pass."""
    buffers: int
    """The number of reusable buffers, each of which holds one group."""
    readers: int
    """The number of reads that may be in flight at once."""
    resident: int
    """The number of leading groups that stay in memory once loaded."""
    spare: int
    """Memory granted to the method beyond what it needs."""
    peak: int
    """The predicted peak memory, in bytes."""
    amplification: float
    """The bytes fetched in reading every group once, as a multiple of the stored size."""
    held: bool = False
    """The groups come from a copy in memory."""
    at_once: int = 1
    """The number of groups that a sequential method may work on at a time."""

    @property
    def all_resident(self) -> bool:
        """Whether the whole matrix stays in memory, so that passes after the first read nothing."""
        return self.held or self.resident == len(self.groups)


@dataclass(frozen=True)
class Budget:
    """The memory and the workers that a method and the paging of its matrix must share."""

    memory: int
    workers: int
    group_rows: int | None = None
    """The height of a group, if the user has fixed it."""
    rhs_row_bytes: int = 0
    """The bytes that b adds to each row of a group."""
    rhs_workspace: int = 0
    """The most bytes that a read of b allocates beside its destination."""
    copy_workspace: int = 1 << 20
    """The most bytes that a read of a copy in scratch allocates."""

    def fit(self, profile: RowProfile, needs: MemoryNeeds) -> Paging | None:
        """The most parallel paging whose read amplification is tolerable, or else the least wasteful one.

        Returns None if no paging fits in the budget.
        """
        hides_latency = profile.stored is not None and profile.stored.layout.reads_in_flight > 1
        best, may_drop_lanes = None, not (needs.sequential or hides_latency)
        for lanes, buffers, readers in self._arrangements(profile, needs):
            paging = _Pipeline(self, profile, needs, lanes, buffers, readers).fit()
            # Lanes that small groups would leave idle only take memory from the groups. A later arrangement has none.
            if paging is None or (paging.lanes < lanes == readers < len(paging.groups) and may_drop_lanes):
                continue
            if paging.amplification <= TOLERATED_AMPLIFICATION:
                return paging
            if best is None or paging.amplification < 0.9 * best.amplification:
                best = paging
        return best

    def _arrangements(self, profile: RowProfile, needs: MemoryNeeds) -> Iterator[tuple[int, int, int]]:
        """Yield the candidates for (lanes, buffers, readers), from the fastest to the leanest."""
        lanes = self.workers
        in_flight = profile.stored.layout.reads_in_flight if profile.stored else 1
        while in_flight > 1:
            # A dense group is fetched in pieces, side by side; sparse groups need a buffer for each read.
            few = needs.sequential and profile.cuts is None
            buffers = 2 * needs.at_once if few else max(2 * lanes, in_flight + lanes) // lanes * lanes
            yield min(lanes, buffers), buffers, in_flight
            in_flight //= 2
        if needs.at_once > 1:
            yield needs.at_once, 2 * needs.at_once, needs.at_once
        if needs.sequential and lanes > 1:
            # Where groups are a small part of both the matrix and the budget, verification is most of the work.
            many = min(lanes, _MOST_VERIFYING_LANES)
            group = profile.nbytes * (needs.most_rows or profile.shape[0]) // profile.shape[0]
            if 2 * many * group <= min(self.memory // 4, profile.nbytes // 32):
                yield many, 2 * many, many
            yield 2, 2, 2
        while lanes > 1 and not needs.sequential:
            if profile.nbytes >= _WORTH_READ_AHEAD and 6 * lanes * needs.group_bytes <= self.memory:
                yield lanes, 3 * lanes, 2 * lanes
            yield lanes, lanes, lanes
            lanes //= 2
        yield 1, 2, 1
        yield 1, 1, 1


@dataclass(frozen=True)
class _Pipeline:
    """One choice of lanes, buffers and readers, for which `fit` sizes the groups."""

    budget: Budget
    profile: RowProfile
    needs: MemoryNeeds
    lanes: int
    buffers: int
    readers: int

    def fit(self) -> Paging | None:
        budget, profile, needs = self.budget, self.profile, self.needs
        groups = self._groups()
        if groups is None:
            return None
        used = self._cost(groups.most_rows, groups.most_entries, len(groups))
        largest = profile.size(groups.most_rows, groups.most_entries)
        lanes = min(self.lanes, len(groups)) if largest >= _SMALLEST_PARALLEL_GROUP else 1
        cumulative = profile.size(0, 1) * groups.offsets + groups.bounds * self._row_bytes
        cumulative = cumulative + np.arange(len(groups) + 1) * _BYTES_PER_RESIDENT
        free = budget.memory - used
        # With every group resident, no buffer is ever allocated.
        beside_all = free + self.buffers * self._buffer(groups.most_rows, groups.most_entries) - int(cumulative[-1])
        if beside_all >= min(needs.reserved, free) and needs.resident_rows is None:
            spare, resident = min(needs.wanted, beside_all), len(groups)
            peak = budget.memory - beside_all + spare
        else:
            spare = min(needs.wanted, free)
            resident = int(np.searchsorted(cumulative, free - spare, "right")) - 1
            if needs.resident_rows is not None:
                resident = min(resident, int(np.searchsorted(groups.bounds, needs.resident_rows)))
            peak = used + spare + int(cumulative[resident])
        amplification = profile.amplification(groups)
        at_once = min(needs.at_once, lanes)
        return Paging(groups, lanes, self.buffers, self.readers, resident, spare, peak, amplification, at_once=at_once)

    def _groups(self) -> Groups | None:
        budget, rows = self.budget, self.profile.shape[0]
        exact = budget.group_rows is not None
        height = min(budget.group_rows, rows) if budget.group_rows else self._height()
        while height and self._average_cost(height) <= budget.memory:
            groups = self.profile.cut(height, exact=exact)
            indexable = self.profile.cuts is None or groups.most_entries <= _MOST_SPARSE_ENTRIES
            if indexable and self._cost(groups.most_rows, groups.most_entries, len(groups)) <= budget.memory:
                return groups
            height = 0 if exact else height * 2 // 3  # Sparse rows are uneven.
        return None

    def _height(self) -> int:
        """The rows in a group: what suits the method and the storage, reduced until the buffers fit."""
        profile, needs, memory = self.profile, self.needs, self.budget.memory
        rows = profile.shape[0]
        height = max(needs.group_bytes * rows // (profile.nbytes + rows * self.budget.rhs_row_bytes), 1)
        height = max(min(max(height, needs.least_rows), needs.most_rows or rows), rows // _MOST_GROUPS)
        if not needs.sequential and profile.nbytes >= self.buffers * _SMALLEST_PARALLEL_GROUP:
            height = min(height, -(-rows // self.buffers))
        height = min(max(height, self._efficient_height()), rows)
        available = max(memory - self._cost(0, 0, 0), 0)
        reserved = needs.reserved if needs.reserved <= _MOST_RESERVED * available else 0
        roomy = memory - max(int(_SPARE_SHARE * available), reserved)
        band = self._band_height()
        least = max(1, int(np.sqrt(rows * _BYTES_PER_GROUP / (self.buffers * profile.nbytes / rows + 1))))
        while height > least and self._average_cost(height) > roomy:
            height = height * 15 // 16
        return band if band > height and self._average_cost(band) <= memory else height

    def _efficient_height(self) -> int:
        """The height at which reads are efficient: 64 kB of each column if stored by column, four chunks if sparse."""
        stored = self.profile.stored
        if stored is None:
            return 1
        if self.profile.cuts is None:
            return 8192 if stored.layout.by_column and stored.layout.chunks is None else 1
        rows = self.profile.shape[0]
        return int(4 * rows * stored.share(rows // 2, rows // 2 + 1))

    def _band_height(self) -> int:
        stored = self.profile.stored
        if stored is None or stored.layout.chunks is None or self.profile.cuts is not None:
            return 1
        return min(stored.layout.chunks[0], stored.shape[0])

    @property
    def _row_bytes(self) -> int:
        return self.profile.size(1, 0) + self.budget.rhs_row_bytes

    def _buffer(self, rows: int, entries: int) -> int:
        return self.profile.size(0, entries) + rows * self._row_bytes

    def _average_cost(self, height: int) -> int:
        rows = self.profile.shape[0]
        return self._cost(height, self.profile.entries * height // rows, -(-rows // height))

    def _cost(self, rows: int, entries: int, groups: int) -> int:
        """The bytes in use with this many groups, none resident, of which the largest has these rows and entries."""
        budget, needs, stored = self.budget, self.needs, self.profile.stored
        group = self._buffer(rows, entries)
        workspace = stored.workspace(max(rows, 1)) if stored else min(budget.copy_workspace, group)
        lane = needs.per_lane + rows * needs.per_row
        reader = workspace + budget.rhs_workspace + rows * budget.rhs_row_bytes
        copies = int(needs.group_copies * group) + rows * needs.panel_row_bytes
        shared = needs.fixed + copies + groups * _BYTES_PER_GROUP
        return shared + self.lanes * lane + self.buffers * group + self.readers * reader


def default_memory() -> int:
    """Half of the available memory, in bytes, within the limit of a container."""
    available = psutil.virtual_memory().available
    for folder, limit, statistics, anonymous in _control_groups():
        with suppress(OSError, ValueError, KeyError):
            # The cgroup's total usage includes the page cache, which can be evicted, so count anonymous memory.
            used = dict(line.split() for line in (folder / statistics).read_text().splitlines())[anonymous]
            available = min(available, int((folder / limit).read_text()) - int(used))
    return max(available // 2, 1)


def _control_groups(root: Path = Path("/sys/fs/cgroup")) -> Iterator[tuple[Path, str, str, str]]:
    """Yield (folder, limit file, statistics file, usage key) for each cgroup, v1 or v2, that may limit memory."""
    own = [Path()]
    with suppress(OSError):
        own += [Path(line.split(":", 2)[2].lstrip("/")) for line in Path("/proc/self/cgroup").read_text().splitlines()]
    for folder in {parent for path in own for parent in (path, *path.parents)}:
        yield root / folder, "memory.max", "memory.stat", "anon"
        yield root / "memory" / folder, "memory.limit_in_bytes", "memory.stat", "total_rss"
