"""The budget, row groups, the I/O scheduler, its counters, and map-reduce over groups."""
