"""Addresses that end in a NumPy slice."""

import pickle

import h5py
import numpy as np
import pytest
import scipy.sparse
from reading import check_matrix, everything, reader, sample

from oocsolve import InputError, convert, open_matrix, solve
from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import OpenOptions
from oocsolve.storage.opening.listing import list_arrays

M = sample((12, 7))
SLICES = {
    "[:5, 1:]": np.s_[:5, 1:],
    "[:, 0]": np.s_[:, 0],
    "[-3]": np.s_[-3],
    "[ 4 , 2:99 ]": np.s_[4, 2:],
    "[..., -3:-1]": np.s_[..., -3:-1],
    "[3::1,]": np.s_[3:],
    "[::]": np.s_[:],
}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with h5py.File("t.h5", "w") as file:
        file["M"] = M
        file.create_dataset("chunked", data=M, chunks=(5, 3), compression="gzip")
        file.create_dataset("matlab", data=M.T).attrs["MATLAB_class"] = "double"
    np.save("F.npy", np.asfortranarray(M))
    np.save("b.npy", M[:, 0])


def values_at(address):
    with open_matrix(address) as matrix:
        return everything(matrix).squeeze()


@pytest.mark.parametrize("address", ["t.h5::M", "t.h5::chunked", "t.h5::matlab", "F.npy", "F.npy::"])
def test_slices_follow_numpy(address):
    prints = set()
    for text, index in SLICES.items():
        with open_matrix(address + text) as matrix:
            check_matrix(matrix, M[index])
            assert [path.name for path in matrix.paths] == [address.partition("::")[0]]
            prints.add(matrix.fingerprint())
    assert len(prints) == len(SLICES)


def test_a_slice_pickles_as_an_address_that_holds_in_any_folder(monkeypatch):
    with open_matrix("b.npy[2:9]") as matrix:
        pickled = pickle.dumps(matrix)
        assert matrix.name == "b.npy[2:9]"
    monkeypatch.chdir("..")
    check_matrix(pickle.loads(pickled), M[2:9, 0])


def test_a_column_of_short_rows_takes_few_requests():
    np.save("tall.npy", sample((5000, 7)))
    with open_matrix("tall.npy[:, 3]") as matrix:
        reader(matrix, 0, 5000, counter := IOCounter())()
    assert (counter.bytes_read, counter.requests) == (5000 * 7 * 8, 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[5:5]", "is empty"),
        ("[:, 7:]", "is empty"),
        ("[12]", "out of range"),
        ("[:, -8]", "out of range"),
        ("[:, :, 0]", "3 indices"),
        ("[::2]", "step of 2"),
        ("[::-1]", "step of -1"),
        ("[1, 2]", "single value"),
        ("[]", "not a slice"),
        ("[1.5]", "not a slice"),
        ("[..., ...]", "not a slice"),
        ("[1+1]", "not a slice"),
        ("[print(1)]", "not a slice"),
    ],
)
@pytest.mark.parametrize("address", ["t.h5::M", "F.npy"])
def test_refusals(address, text, message):
    with pytest.raises(InputError, match=message):
        open_matrix(address + text)
    h5py.File("t.h5", "r+").close()  # It would still be open for reading if the refusal had leaked it.


def test_what_exists_as_written_wins(tmp_path):
    with h5py.File("t.h5", "a") as file:
        file["M[0]"] = [1.0, 2.0, 3.0]
    (tmp_path / "F.npy[1:]").write_text("4\n5\n")
    (tmp_path / "t.csv").write_text("x,x[1:]\n1,7\n2,8\n3,9\n")
    assert values_at("t.h5::M[0]").tolist() == [1, 2, 3]
    assert values_at("t.h5::M[0][1:]").tolist() == [2, 3]
    assert values_at("F.npy[1:]").tolist() == [4, 5]
    assert values_at("t.csv::x[1:]").tolist() == [7, 8, 9]
    assert values_at("t.csv::x[:2]").tolist() == [1, 2]


def test_brackets_are_still_patterns(tmp_path):
    for name in ("part1", "part2", "part3", "b.npy1"):
        (tmp_path / name).write_bytes((tmp_path / "F.npy").read_bytes())
    np.testing.assert_array_equal(values_at("part[12]"), np.vstack([M, M]))
    np.testing.assert_array_equal(values_at("part[1-2][:, 1:]"), np.vstack([M, M])[:, 1:])
    np.testing.assert_array_equal(values_at("b.npy[:10]"), M[:10, 0])
    with pytest.raises(InputError, match="No file matches"):
        open_matrix("part[45]")
    with pytest.raises(InputError, match="each file or of their stack"):
        open_matrix("part*[:5]")


def test_a_table_keeps_the_names_of_the_chosen_columns(tmp_path):
    np.savetxt("t.csv", M, delimiter=",", header="a,b,c,d,e,f,g", comments="")
    with open_matrix("t.csv[2:, 4:]") as matrix:
        check_matrix(matrix, M[2:, 4:], pickles=False)
        assert matrix.column_names == ("e", "f", "g")


def test_rows_of_a_csr_matrix():
    values = np.where(M > 0, M, 0)
    scipy.sparse.save_npz("csr.npz", scipy.sparse.csr_array(values))
    scipy.sparse.save_npz("csc.npz", scipy.sparse.csc_array(values))
    with open_matrix("csr.npz[3:-2, :]") as matrix:
        check_matrix(matrix, values[3:-2])
    for address in ("csr.npz[:, 1:]", "csr.npz[3]", "csr.npz[:7, 0]", "csc.npz[3:]"):
        with pytest.raises(InputError, match="range of rows"):
            open_matrix(address)


def test_solving_listing_and_converting():
    result = solve("t.h5::M[:, 1:]", "t.h5::M[:, 0]")
    np.testing.assert_allclose(result.x, np.linalg.lstsq(M[:, 1:], M[:, 0])[0])
    (entry,) = list_arrays("t.h5::chunked[2:, 0]", OpenOptions())
    assert (entry.address, entry.shape, entry.chunks) == ("t.h5::chunked[2:, 0]", (10,), (5,))
    np.testing.assert_array_equal(values_at(convert("t.h5::chunked[2:, 1:]", "out.h5").A), M[2:, 1:])
    with pytest.raises(InputError, match="cannot be a slice"):
        convert("F.npy", "new.h5[:5]")
