"""HDF5. h5py reads the metadata; the cells are read by position wherever their bytes can be found."""

from oocsolve.storage.formats.hdf5.nodes import adopt, open_root

__all__ = ["adopt", "open_root"]
