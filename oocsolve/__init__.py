"""Solve A x = b when A is larger than memory."""
