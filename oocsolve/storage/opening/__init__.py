"""Opening a Matrix from whatever names it: an address, a glob pattern, a folder or a Python object."""
