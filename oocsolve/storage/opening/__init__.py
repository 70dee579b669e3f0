"""From whatever names a matrix (an address, a pattern, a folder, an object) to an open Matrix."""
