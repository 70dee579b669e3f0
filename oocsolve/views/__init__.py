"""Matrices that present another matrix in a changed form, without a copy."""
