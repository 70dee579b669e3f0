import h5py
import numpy as np
import pytest
import scipy.sparse as sp
import zarr
from reading import check_matrix, everything, peak_of, reader

from oocsolve.core.counter import IOCounter
from oocsolve.errors import InputError, OocsolveError, StorageError
from oocsolve.storage.opening.sources import open_matrix


def random(shape=(30, 12), form="csr", density=0.2, dtype="f8"):
    return sp.random_array(shape, density=density, format=form, dtype=dtype, rng=np.random.default_rng(0))


def write(path, matrix, attributes=None, replace=(), **options):
    with h5py.File(path, "w") as file:
        group = file.create_group("X")
        default = {"encoding-type": f"{matrix.format}_matrix", "shape": matrix.shape}
        group.attrs.update(default if attributes is None else attributes)
        arrays = {name: getattr(matrix, name) for name in ("data", "indices", "indptr")}
        for name, values in {**arrays, **dict(replace)}.items():
            if values is not None:
                group.create_dataset(name, data=values, **(options if name in arrays else {}))
    return path


@pytest.mark.parametrize("form", ["csr", "csc"])
@pytest.mark.parametrize("options", [{}, {"chunks": (7,)}, {"chunks": (7,), "compression": "gzip"}])
def test_anndata_in_hdf5(tmp_path, form, options):
    values = random(form=form, dtype="f4")
    with open_matrix(write(tmp_path / "a.h5", values, **options)) as matrix:
        check_matrix(matrix, values.toarray())
        assert (matrix.layout.by_column, matrix.layout.nonzeros) == (form == "csc", values.nnz)


@pytest.mark.parametrize("form", ["csr", "csc"])
@pytest.mark.parametrize("version", [2, 3])
def test_anndata_in_zarr(tmp_path, form, version):
    values = random(form=form, dtype="c16")
    group = zarr.open_group(tmp_path / "a", zarr_format=version).create_group("X")
    group.attrs.update({"encoding-type": f"{form}_matrix", "shape": values.shape})
    for name in ("data", "indices", "indptr"):
        group.create_array(name, data=getattr(values, name), chunks=(16,))
    for source in (tmp_path / "a", group):
        check_matrix(open_matrix(source), values.toarray())


@pytest.mark.parametrize(
    ("shape", "form", "attributes", "extra"),
    [
        ((9, 9), "csc", {"h5sparse_format": b"csc", "h5sparse_shape": (9, 9)}, {}),
        ((9, 9), "csc", {}, {"shape": (9, 9), "barcodes": [b"a"] * 9}),
        ((9, 5), "csc", {"shape": (9, 5)}, {}),
        ((9, 5), "csr", {}, {"shape": (9, 5)}),
        ((9, 9), "csr", {"shape": (9, 9)}, {}),
    ],
)
def test_other_groups(tmp_path, shape, form, attributes, extra):
    values = random(shape, form)
    with open_matrix(write(tmp_path / "a.h5", values, attributes, extra)) as matrix:
        check_matrix(matrix, values.toarray())
        assert bool(matrix.warnings()) == (attributes == {"shape": (9, 9)})


def test_matlab_and_julia(tmp_path):
    values = random(form="csc", dtype="c16")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for key in ("matlab", "zeros"):
            file.create_group(key).attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=np.uint64(30))
        file["matlab/data"] = values.data.view([("real", "f8"), ("imag", "f8")])
        file["matlab/ir"], file["matlab/jc"] = values.indices.astype("u8"), values.indptr.astype("u8")
        file["zeros/jc"] = np.zeros(4, "u8")
        parts = {
            "colptr": values.indptr + 1,
            "rowval": values.indices + 1,
            "nzval": values.data.view([("re", "f8"), ("im", "f8")]),
        }
        record = np.dtype([("m", "i8"), ("n", "i8"), *((name, h5py.ref_dtype) for name in parts)])
        references = [file.create_dataset(f"_refs/{name}", data=part).ref for name, part in parts.items()]
        file["julia"] = np.array((30, 12, *references), record)
    for key, expected in {"matlab": values.toarray(), "julia": values.toarray(), "zeros": np.zeros((30, 3))}.items():
        with open_matrix(f"{tmp_path}/a.h5::{key}") as matrix:
            check_matrix(matrix, expected)


@pytest.mark.parametrize("form", ["csr", "csc", "coo"])
@pytest.mark.parametrize("compressed", [False, True])
def test_scipy_npz(tmp_path, form, compressed):
    values = random((300, 40), form)
    sp.save_npz(tmp_path / "a.npz", values, compressed)
    with open_matrix(tmp_path / "a.npz") as matrix:
        check_matrix(matrix, values.toarray())


def test_npz_forms_that_are_refused(tmp_path):
    sp.save_npz(tmp_path / "a.npz", sp.eye_array(3))
    with pytest.raises(InputError, match="tocsr"):
        open_matrix(tmp_path / "a.npz")
    np.savez(tmp_path / "a.npz", format="coo", shape=(2, 2), row=[0, 2], col=[0, 0], data=[1.0, 1.0])
    with pytest.raises(InputError, match="row 2, column 0"):
        open_matrix(tmp_path / "a.npz")


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "lil", "bsr"])
@pytest.mark.parametrize("kind", ["array", "matrix"])
def test_scipy_objects(form, kind):
    values = getattr(sp, f"{form}_{kind}")(random())
    check_matrix(open_matrix(values), values.toarray())


def test_a_sparse_vector():
    check_matrix(open_matrix(sp.coo_array([0, 1.5, 0])), [0, 1.5, 0])


def test_unsorted_and_repeated_indices_are_summed_and_left_alone():
    values = sp.csr_array(([1.0, 2.0, 3.0, 4.0], [2, 0, 2, 1], [0, 3, 4]), shape=(2, 3))
    check_matrix(open_matrix(values), [[2, 0, 4], [0, 4, 0]])
    assert values.indices.tolist() == [2, 0, 2, 1]


@pytest.mark.parametrize("form", ["csr", "csc"])
@pytest.mark.parametrize(
    ("replace", "message"),
    [
        ({"indices": [0, 4, 2, 3]}, "(row|column) 1 has the (column|row) index 4"),
        ({"indices": [0, 1, -1, 3]}, "2 has the .* index -1"),
        ({"indices": np.array([0, 1, 2, 2**32 + 1], "u8")}, "4294967297"),
        ({"indices": np.array([0, 1, 2, 2**64 - 1], "u8")}, "out of range"),
        ({"indices": [0.0, 1, 2, 3]}, "not integers"),
        ({"indptr": [0, 2, 1, 3, 4]}, "decreases at (row|column) 1"),
        ({"indptr": [0, 1, 2, 3, 5]}, "indptr is 5"),
        ({"indptr": [1, 1, 2, 3, 4]}, "starts at 1"),
        ({"indptr": [0, 1, 2, 4]}, "indptr has 4 entries"),
        ({"data": [1.0]}, "1 values but 4 indices"),
        ({"data": None}, "vector named data"),
    ],
)
def test_invalid_structure(tmp_path, form, replace, message):
    path = write(tmp_path / "a.h5", sp.eye_array(4, format=form), replace=replace)
    with pytest.raises(OocsolveError, match=rf"a\.h5::X.*{message}"), open_matrix(path) as matrix:
        everything(matrix)


@pytest.mark.parametrize("attributes", [{}, {"shape": (4, 10**15)}, {"shape": (4, -1)}, {"shape": "big"}])
def test_a_shape_that_is_missing_or_absurd(tmp_path, attributes):
    with pytest.raises(InputError, match="shape"):
        open_matrix(write(tmp_path / "a.h5", sp.eye_array(4, format="csr"), attributes))


@pytest.mark.parametrize("form", ["csr", "csc"])
def test_buffers_that_are_too_short(form):
    with pytest.raises(StorageError, match="4 entries"):
        open_matrix(sp.eye_array(4, format=form)).read_entries(0, 4, np.empty(3), np.empty(3, "i4"), IOCounter())


@pytest.mark.parametrize("options", [{}, {"chunks": (5000,), "compression": "gzip"}])
def test_the_predicted_share_is_what_is_fetched(tmp_path, options):
    values = sp.vstack([random((3000, 100), density=0.01), random((3000, 100), density=0.2)], format="csr")
    with open_matrix(write(tmp_path / "a.h5", values, **options)) as matrix:
        whole, part = IOCounter(), IOCounter()
        reader(matrix, 0, 6000, whole)()
        reader(matrix, 3100, 4000, part)()
        assert matrix.share(0, 6000) == 1
        assert matrix.share(3100, 4000) == pytest.approx(part.bytes_read / whole.bytes_read, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"chunks": (15_000,), "compression": 1}])
def test_a_large_matrix_is_never_held_whole(tmp_path, options):
    values = random((20_000, 400_000), "csc", density=4e-5)
    path = write(tmp_path / "a.h5", values, **options)
    assert peak_of(lambda: open_matrix(path).close()) < 600_000
    with open_matrix(path) as matrix:
        assert (matrix.band(7), matrix.share(7, 8)) == ((0, 20_000), 1.0)
        assert (matrix.read_rows(9000, 9100) != values[9000:9100]).nnz == 0
        for stop in (100, 20_000):
            assert peak_of(reader(matrix, 0, stop)) <= matrix.workspace(stop) < values.data.nbytes * 1.2
        assert not matrix.transposed().layout.by_column


@pytest.mark.parametrize("form", ["bsr", "dia"])
def test_a_saved_form_that_has_no_rows_is_refused_with_the_remedy(tmp_path, form):
    sp.save_npz(tmp_path / "A.npz", sp.eye_array(6).asformat(form))
    with pytest.raises(InputError, match=rf"{form.upper()} form.*tocsr"):
        open_matrix(tmp_path / "A.npz")
