"""Matrices in files and objects, behind one protocol. This layer knows nothing of solving."""
