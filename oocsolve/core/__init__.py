"""What every layer shares: the Matrix protocol, array types, I/O counters, sizes and saveable state."""
