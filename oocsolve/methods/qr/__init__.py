"""Least squares by a triangular factor of the short side: one pass to factor, one to refine and verify."""
