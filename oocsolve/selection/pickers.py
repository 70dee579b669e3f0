"""The choices that look at the residual at every step, and so are made inside the kernel."""

import enum


class Picker(enum.IntEnum):
    RESIDUAL = 0
    DISTANCE = 1
    THRESHOLD = 2
    TOP = 3
    SAMPLED = 4
    GRAPH = 5
