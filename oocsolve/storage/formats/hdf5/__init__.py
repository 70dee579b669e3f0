"""HDF5 files. h5py reads the metadata; values are read directly at their byte offsets wherever that is possible."""

from oocsolve.storage.formats.hdf5.nodes import adopt, open_root

__all__ = ["adopt", "open_root"]
