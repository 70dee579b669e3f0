"""The I/O-cost study: which method and settings cost least on this matrix and this storage."""
