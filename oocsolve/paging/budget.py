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

__all__ = ["TOLERATED_AMPLIFICATION", "Budget", "MemoryNeeds", "Paging", "default_memory"]

# Bounds, offsets, the schedule's records and the like.
_BYTES_PER_GROUP = 96
# The Python objects of a resident group.
_BYTES_PER_RESIDENT = 1024
# Below this size of group, threads spend longer passing the GIL around than computing.
_SMALLEST_PARALLEL_GROUP = 1 << 18
# Where a method can use spare memory, or groups can stay resident, buffers leave it this share.
_SPARE_SHARE = 0.3
# They leave it up to this share, if that is what it has reserved.
_MOST_RESERVED = 0.5
# SciPy's CSR products, and the kernels, index a group's entries with 32 bits.
_MOST_SPARSE_ENTRIES = 2**31 - 1
# For less, handing groups from thread to thread costs more than overlapping the reads gains.
_WORTH_READ_AHEAD = 64_000_000
_MOST_VERIFYING_LANES = 4
_MOST_GROUPS = 1_000_000


@dataclass(frozen=True)
class MemoryNeeds:
    """What a method needs, in bytes, beside the groups themselves."""

    fixed: int
    per_lane: int
    """For each worker of a pass."""
    per_row: int
    """For each row of a group that is being worked on."""
    group_bytes: int
    """The size of group that suits it."""
    group_copies: float = 0.0
    """Temporaries the size of a group."""
    panel_row_bytes: int = 0
    """For each row of one group, in a dense copy."""
    least_rows: int = 1
    """Groups are at least this high, if the budget allows."""
    most_rows: int | None = None
    wanted: int = 0
    """Spare memory that it can put to use."""
    reserved: int = 0
    """The part of `wanted` that it should get before any group stays resident."""
    sequential: bool = False
    """It works on one group at a time, while the next is read."""
    by_columns: bool = False
    """It streams Aᵀ."""
    resident_rows: int | None = None
    """It expects to revisit only this many leading rows."""
    scratch: int = 0


@dataclass(frozen=True, eq=False)
class Paging:
    """How a matrix is paged within a budget."""

    groups: Groups
    lanes: int
    """Workers that share a pass."""
    buffers: int
    readers: int
    """Reads in flight."""
    resident: int
    """The leading groups that stay in memory once loaded."""
    spare: int
    """Memory granted to the method beyond what it needs."""
    peak: int
    amplification: float
    held: bool = False
    """The groups come from a copy in memory."""

    @property
    def all_resident(self) -> bool:
        """Passes after the first read nothing."""
        return self.held or self.resident == len(self.groups)


@dataclass(frozen=True)
class Budget:
    """What there is to share out."""

    memory: int
    workers: int
    group_rows: int | None = None
    rhs_row_bytes: int = 0
    """What b adds to each row of a group."""
    rhs_workspace: int = 0
    copy_workspace: int = 1 << 20
    """The most that a read of a copy in scratch allocates."""

    def fit(self, profile: RowProfile, needs: MemoryNeeds) -> Paging | None:
        """The most parallel paging that keeps to the chunks, else the nearest; None if nothing fits."""
        best = None
        for lanes, buffers, readers in self._arrangements(profile, needs):
            paging = _Pipeline(self, profile, needs, lanes, buffers, readers).fit()
            if paging is None:
                continue
            if paging.amplification <= TOLERATED_AMPLIFICATION:
                return paging
            if best is None or paging.amplification < 0.9 * best.amplification:
                best = paging
        return best

    def _arrangements(self, profile: RowProfile, needs: MemoryNeeds) -> Iterator[tuple[int, int, int]]:
        """(lanes, buffers, readers), from the fastest to the leanest."""
        lanes = self.workers
        in_flight = profile.stored.layout.reads_in_flight if profile.stored else 1
        while in_flight > 1:
            # A dense group is fetched in pieces, side by side; sparse groups need a buffer for each read.
            few = needs.sequential and profile.cuts is None
            buffers = 2 if few else max(2 * lanes, in_flight + lanes) // lanes * lanes
            yield min(lanes, buffers), buffers, in_flight
            in_flight //= 2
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
        return Paging(groups, lanes, self.buffers, self.readers, resident, spare, peak, amplification)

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
        """Rows that make reads long: 64 kB of each column if stored by column, four chunks if sparse."""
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
        budget, needs, stored = self.budget, self.needs, self.profile.stored
        group = self._buffer(rows, entries)
        workspace = stored.workspace(max(rows, 1)) if stored else min(budget.copy_workspace, group)
        lane = needs.per_lane + rows * needs.per_row
        reader = workspace + budget.rhs_workspace + rows * budget.rhs_row_bytes
        copies = int(needs.group_copies * group) + rows * needs.panel_row_bytes
        shared = needs.fixed + copies + groups * _BYTES_PER_GROUP
        return shared + self.lanes * lane + self.buffers * group + self.readers * reader


def default_memory() -> int:
    """Half of what is available, within the limit of a container."""
    available = psutil.virtual_memory().available
    for folder, limit, statistics, anonymous in _control_groups():
        with suppress(OSError, ValueError, KeyError):
            # The group's own usage figure includes page cache, which gives way.
            used = dict(line.split() for line in (folder / statistics).read_text().splitlines())[anonymous]
            available = min(available, int((folder / limit).read_text()) - int(used))
    return max(available // 2, 1)


def _control_groups(root: Path = Path("/sys/fs/cgroup")) -> Iterator[tuple[Path, str, str, str]]:
    """The files of every memory limit, version 1 or 2, that may bind this process."""
    own = [Path()]
    with suppress(OSError):
        own += [Path(line.split(":", 2)[2].lstrip("/")) for line in Path("/proc/self/cgroup").read_text().splitlines()]
    for folder in {parent for path in own for parent in (path, *path.parents)}:
        yield root / folder, "memory.max", "memory.stat", "anon"
        yield root / "memory" / folder, "memory.limit_in_bytes", "memory.stat", "total_rss"
