"""Stored arrays of which any rectangle can be read, whatever format described them."""
