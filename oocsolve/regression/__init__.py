"""Least squares on rows that are read once: regression models, the growing fit, and streams."""
