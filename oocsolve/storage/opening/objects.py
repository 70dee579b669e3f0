"""Opening sources that are Python objects. Testing an object's type never imports a library."""

from __future__ import annotations

import sys
from functools import partial
from typing import Any

import numpy as np

from oocsolve.core.matrix import Matrix, OpenOptions
from oocsolve.core.types import Array
from oocsolve.errors import InputError
from oocsolve.storage.arrays.axes import Axis, coordinate_attributes
from oocsolve.storage.formats.tree import Node
from oocsolve.storage.matrices.labels import Labels, labelled
from oocsolve.storage.matrices.memory import ArrayMatrix, SparseArrayMatrix, open_ndarray
from oocsolve.storage.matrices.provenance import Reopener
from oocsolve.storage.stores.address import Address
from oocsolve.storage.tables.libraries import library_of
from oocsolve.storage.tables.options import TableOptions
from oocsolve.storage.tables.table import unpack
from oocsolve.storage.tables.unpacked import source_of_frame

# What to give instead of an object, by the start of its library's and its class's name.
_ADVICE = {
    "scipy.LinearOperator": "A SciPy LinearOperator gives only products, and oocsolve reads rows. Pass the matrix "
    "behind it, or solve with scipy.sparse.linalg.lsqr.",
    "anndata.": "Give the address of the matrix in the AnnData file, as in cells.h5ad::X.",
    "tensorstore.": "Give the path or URL of its Zarr store, or wrap it with dask.array.from_array.",
    "astropy.": "Pass the data of one HDU, as in astropy.io.fits.open(path, memmap=True)[0].data.",
    "xarray.Dataset": "Choose one of its variables, as in dataset['A'].",
    "torch.": "Pass tensor.numpy(), which does not copy the values.",
    "pyspark.": "Write it with frame.write.parquet(folder), and give that folder.",
}


def open_object(source: Any, open_options: OpenOptions, reopen: Reopener) -> Matrix | Node | Address:
    """Open an object as a matrix, or return the node or address at which its matrix can be found."""
    if _is(source, "h5py", "Dataset", "Group"):
        from oocsolve.storage.formats.hdf5 import adopt

        return adopt(source, open_options)
    if _is(source, "zarr", "Array", "Group"):
        from oocsolve.storage.formats.zarr import objects

        return objects.address_of(source) or objects.adopt(source, open_options)
    if _is(source, "dask.array", "Array"):
        from oocsolve.storage.matrices.dask_array import DaskMatrix

        return DaskMatrix(source)
    if _is(source, "xarray", "DataArray", "Variable"):
        from oocsolve.storage.formats.xarray_array import open_xarray

        return labelled(open_xarray(source, open_options, reopen), _xarray_labels(source))
    if _is(source, "scipy.sparse", "sparray", "spmatrix"):
        return SparseArrayMatrix(source)
    if _is(source, "pandas", "DataFrame", "Series"):
        return _open_pandas(source)
    if library_of(source) is not None:
        options = TableOptions()
        return unpack(source_of_frame(source, options, open_options), options, open_options, as_matrix=True).A
    if isinstance(source, np.ndarray):
        return open_ndarray(source if source.dtype.kind != "O" else _from_values(source.tolist()))
    if isinstance(source, list | tuple | range):
        return open_ndarray(_from_values(source))
    raise _not_a_matrix(source)


def _not_a_matrix(source: Any) -> InputError:
    lineage = [f"{kind.__module__.partition('.')[0]}.{kind.__name__}" for kind in type(source).__mro__]
    advice = next((text for start, text in _ADVICE.items() if any(name.startswith(start) for name in lineage)), None)
    return InputError(
        f"A {lineage[0].removeprefix('builtins.')} is not a matrix that can be read. "
        + (
            advice
            or "Give an address such as system.h5::A, a NumPy, SciPy sparse, h5py, zarr, dask or xarray array, "
            "or a pandas, polars, Arrow, DuckDB or dask frame."
        )
    )


def _is(source: Any, module: str, *classes: str) -> bool:
    """Whether `source` is an instance of one of these classes. It cannot be if their module was never imported."""
    library = sys.modules.get(module)
    return library is not None and isinstance(source, tuple(getattr(library, name) for name in classes))


def _from_values(values: Any) -> Array:
    try:
        # np.asarray would drop the masks of rows that have them.
        array: Array = np.ma.array(values) if any(map(np.ma.isMaskedArray, values)) else np.asarray(values)
        # Fractions, decimals and very large integers have no NumPy type of their own.
        return (array * 1).astype(np.float64) if array.dtype.kind == "O" else array
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(
            "The list or object array is not a rectangle of numbers. Give rows of equal length; to join "
            "vectors end to end, use numpy.concatenate."
        ) from error


def _open_pandas(source: Any) -> Matrix:
    frame = source.to_frame() if source.ndim == 1 else source
    for label, dtype in frame.dtypes.items():
        if dtype.kind not in "biufc":
            raise InputError(
                f"The column {label!r} of the pandas object holds {dtype}, not numbers. "
                "Leave it out, or fit with oocsolve.regress."
            )
    if all(isinstance(dtype, np.dtype) for dtype in frame.dtypes) and frame.dtypes.nunique() == 1:
        values = source.to_numpy()
    else:
        is_complex = any(dtype.kind == "c" for dtype in frame.dtypes)
        values = source.to_numpy(np.complex128 if is_complex else np.float64, na_value=np.nan)
    matrix = ArrayMatrix(values, f"the {type(source).__name__}")
    matrix.column_names = tuple(map(str, frame.columns)) if source.ndim == 2 else None
    labels = Labels(
        row_indexes={"": source.index},
        column_indexes={"": source.columns} if source.ndim == 2 else {},
        values=matrix.array,
        series_name=_series_name(source),
    )
    return labelled(matrix, labels)


def _xarray_labels(source: Any) -> Labels:
    variable = getattr(source, "variable", source)
    indexes: dict[str, dict[str, Any]] = {dimension: {} for dimension in variable.dims}
    for name, coordinate in getattr(source, "coords", {}).items():
        # A coordinate that dask holds may cost as much to compute as the data.
        if coordinate.ndim == 1 and coordinate.chunks is None:
            dimension = coordinate.dims[0]
            indexes[dimension]["" if name == dimension else str(name)] = coordinate.variable
    # `data` would load an array that is still in its file.
    values = (
        variable.data if variable.ndim <= 2 and variable._in_memory and isinstance(variable.data, np.ndarray) else None
    )
    return Labels(
        row_indexes=indexes[variable.dims[0]],
        column_indexes=indexes[variable.dims[1]] if variable.ndim == 2 else {},
        values=values[:, None] if values is not None and values.ndim == 1 else values,
        series_name=_series_name(source),
        axes=partial(_xarray_axes, source) if variable.ndim > 2 else tuple,
    )


def _xarray_axes(source: Any) -> tuple[Axis, ...]:
    coordinates = getattr(source, "coords", {})
    return tuple(
        _xarray_axis(str(name), coordinates[name].variable) if name in coordinates else Axis(length, str(name))
        for name, length in source.sizes.items()
    )


def _xarray_axis(name: str, coordinate: Any) -> Axis:
    """Times become numbers with units, as in netCDF. A coordinate that cannot be made numbers is left out."""
    if coordinate.dtype.kind in "mMO":
        from xarray.conventions import encode_cf_variable

        coordinate = encode_cf_variable(coordinate.to_base_variable())
    if coordinate.dtype.kind not in "iuf":
        return Axis(coordinate.size, name)
    return Axis(coordinate.size, name, coordinate.values, coordinate_attributes(coordinate.attrs.get))


def _series_name(source: Any) -> str | None:
    name = getattr(source, "name", None) if source.ndim == 1 else None
    return None if name is None else str(name)
