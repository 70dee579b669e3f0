"""Stored arrays and objects in memory, presented as dense or sparse matrices."""
