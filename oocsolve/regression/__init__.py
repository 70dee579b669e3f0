"""Least squares for rows that arrive over time: the growing fit, and streams."""
