"""Output that appears whole or not at all: arrays in .npy, HDF5 or Zarr, tables, and any other single file."""

from oocsolve.storage.output.atomic import check_output, check_room, replace_atomically
from oocsolve.storage.output.attributes import Attributes
from oocsolve.storage.output.destination import Destination, Transaction
from oocsolve.storage.output.writers import DenseWriter, SparseWriter

__all__ = [
    "Attributes",
    "DenseWriter",
    "Destination",
    "SparseWriter",
    "Transaction",
    "check_output",
    "check_room",
    "replace_atomically",
]
