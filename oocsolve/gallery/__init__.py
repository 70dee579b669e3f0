"""Named, seeded test problems with known answers, generated a block of rows at a time in bounded memory.

>>> from oocsolve import gallery
>>> system = gallery.problem("gaussian", 200, 10)
>>> A, b = system.arrays()
>>> bool(abs(A @ system.x - b).max() < 1e-12)
True
"""

from oocsolve.gallery.catalogue import PROBLEMS, Entry, problem
from oocsolve.gallery.system import Problem

__all__ = ["PROBLEMS", "Entry", "Problem", "problem"]
