import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import zarr
from reading import check_matrix, everything, sample
from servers import http_server

from oocsolve import solve
from oocsolve.core.matrix import OpenOptions
from oocsolve.errors import InputError, StorageError
from oocsolve.storage.formats.hdf5 import nodes
from oocsolve.storage.matrices.provenance import digest
from oocsolve.storage.matrices.read_log import log_of
from oocsolve.storage.opening.sources import expand, open_matrix
from oocsolve.storage.stack import shortcuts


def write_parts(folder, values, count):
    for number, part in enumerate(np.array_split(values, count)):
        with h5py.File(folder / f"part{number}.h5", "w") as file:
            file.create_dataset("A", data=part, chunks=(1, 3), compression="gzip")
            file["b"] = part[:, 0]


def test_a_glob_is_stacked_in_natural_order(tmp_path, monkeypatch):
    values = sample((50, 3))
    write_parts(tmp_path, values, 21)
    monkeypatch.chdir(tmp_path)
    assert expand("part*.h5::A", OpenOptions())[1:3] == ["part1.h5::A", "part2.h5::A"]
    with open_matrix("part*.h5::A") as matrix, open_matrix("part*.h5::b") as vector:
        monkeypatch.chdir(tmp_path.parent)
        check_matrix(vector, values[:, 0], workspace=False)
        with ThreadPoolExecutor(4) as pool:
            for found in pool.map(lambda _: everything(matrix), range(4)):
                np.testing.assert_array_equal(found, values)
        assert len(matrix.paths) == 21


def test_a_list_of_unlike_sources(tmp_path):
    parts = [sample((7, 4), "i2"), sample((0, 4)), sample((9, 4), "c16"), sample((3, 4), seed=1)]
    np.save(tmp_path / "a.npy", np.asfortranarray(parts[0]))
    zarr.create_array(tmp_path / "c", data=parts[2], chunks=(4, 4))
    with open_matrix([tmp_path / "a.npy", parts[1], str(tmp_path / "c"), open_matrix(parts[3])]) as matrix:
        check_matrix(matrix, np.vstack(parts))
        assert [matrix.band(row) for row in (3, 7, 15)] == [(3, 4), (7, 11), (15, 16)]
        assert matrix.share(8, 9) == pytest.approx(4 / 19)


def test_sparse_parts(tmp_path):
    rng = np.random.default_rng(0)
    kinds = [(9, "csr", "f4"), (5, "csc", "c16"), (0, "csr", "f8"), (7, "coo", "f8")]
    parts = [sp.random_array((rows, 6), density=0.3, format=form, dtype=dtype, rng=rng) for rows, form, dtype in kinds]
    for number, part in enumerate(parts):
        sp.save_npz(tmp_path / f"{number}.npz", part)
    with open_matrix(tmp_path / "*.npz") as matrix:
        check_matrix(matrix, sp.vstack(parts).toarray())
        assert matrix.band(10) == (9, 14)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ([np.eye(2), np.eye(3)], "3 columns, not 2"),
        ([np.eye(2), sp.eye_array(2)], "dense and the other sparse"),
        ([pd.DataFrame({"a": [1], "b": [2]}), pd.DataFrame({"b": [1], "a": [2]})], "'b' in the place of 'a'"),
        ("nothing-*.h5", "No file matches"),
    ],
)
def test_parts_that_do_not_stack(parts, message):
    with pytest.raises(InputError, match=message):
        open_matrix(parts)


def test_a_name_with_brackets_is_not_a_glob(tmp_path):
    np.save(tmp_path / "a[1].npy", np.eye(2))
    np.save(tmp_path / "a1.npy", np.eye(3))
    with open_matrix(tmp_path / "a[1].npy") as matrix:
        assert matrix.shape == (2, 2)


def test_parts_that_were_closed_keep_their_warnings_and_are_checked_again(tmp_path):
    zarr.create_array(tmp_path / "0", shape=(2, 2), dtype="f8")
    for number in range(1, 30):
        np.save(tmp_path / f"{number}.npy", np.eye(2))
    with open_matrix(tmp_path / "*") as matrix:
        everything(matrix)
        assert "1 of 1 chunks" in matrix.warnings()[0]
        np.save(tmp_path / "1.npy", np.eye(3))
        with pytest.raises(StorageError, match=r"1\.npy changed"):
            everything(matrix)


@pytest.mark.parametrize("is_remote", [False, True])
def test_a_closed_part_that_is_replaced_by_one_of_its_shape_is_noticed(tmp_path, is_remote):
    names = [f"{number}.npy" for number in range(30)]
    for name in names:
        np.save(tmp_path / name, np.eye(2))
    with (
        http_server(tmp_path) as site,
        open_matrix([f"{site.url if is_remote else tmp_path}/{name}" for name in names]) as matrix,
    ):
        assert everything(matrix).sum() == 60
        np.save(tmp_path / "1.npy", -np.eye(2))
        os.utime(tmp_path / "1.npy", (1, 1))  # The clock may not have ticked.
        assert matrix.warnings() == ()
        everything(matrix)
        (warning,) = matrix.warnings()
        assert "1.npy changed" in warning


@pytest.fixture
def parsed(monkeypatch):
    """The path of each HDF5 file that oocsolve has given to h5py, once for each opening."""
    paths, open_file = [], nodes.open_file
    monkeypatch.setattr(nodes, "open_file", lambda path: paths.append(path) or open_file(path))
    return paths


def test_a_solve_of_many_passes_parses_each_file_once_for_a_and_once_for_b(tmp_path, parsed):
    values = sample((800, 3))
    write_parts(tmp_path, values, 40)
    result = solve(*(f"{tmp_path}/*.h5::{key}" for key in "Ab"), method="lsqr", checkpoint=tmp_path / "saved")
    assert result.x == pytest.approx([1, 0, 0], abs=1e-7)
    assert sorted(parsed) == sorted(2 * [str(path) for path in tmp_path.glob("*.h5")])


def write_variant(path, kind, part):
    """Store the rows as `A` in one of several ways, and return the values that they should be read as."""
    with h5py.File(path, "w") as file:
        if kind == "packed":
            file["A"] = stored = (part * 100).astype(">i2")
            file["A"].attrs.update(scale_factor=0.5, add_offset=1.0)
            return stored * 0.5 + 1
        if kind == "matlab":
            file["A"] = part.T
            file["A"].attrs["MATLAB_class"] = "double"
        elif kind == "cube":
            file.create_dataset("A", data=part.reshape(-1, 2, 2), chunks=(2, 1, 2))
        elif kind == "gaps":
            file.create_dataset("A", part.shape, "f8", chunks=(2, 4), fillvalue=7)[:2] = part[:2]
            return np.vstack([part[:2], np.full_like(part[2:], 7)])
        elif kind == "noted":
            file["A"] = part
            file["A"].attrs["scale_factor"] = 3.0
        else:
            file.create_dataset("A", data=part, chunks=(2, 3), compression=kind, shuffle=True, fletcher32=True)
    return part


@pytest.mark.parametrize("has_room", [True, False])
def test_parts_that_are_not_parsed_again_keep_their_values_warnings_and_fingerprint(
    tmp_path, monkeypatch, parsed, has_room
):
    if not has_room:
        monkeypatch.setattr(shortcuts, "_ROOM", 0)
    kinds = 3 * ["packed", "matlab", "cube", "gaps", "noted", "gzip", "lzf"]
    paths = [tmp_path / f"{number}.h5" for number in range(len(kinds))]
    parts = np.split(sample((5 * len(kinds), 4)), len(kinds))
    values = np.vstack([write_variant(*each) for each in zip(paths, kinds, parts, strict=True)])
    prints, warnings = [], ()
    for path in paths:
        with open_matrix(f"{path}::A") as part:
            prints, warnings = [*prints, part.fingerprint()], warnings + part.warnings()
    with open_matrix(f"{tmp_path}/*.h5::A") as matrix:
        parsed.clear()
        for _ in range(2):
            assert np.array_equal(everything(matrix), values)
        assert (matrix.fingerprint(), matrix.warnings(), len(warnings)) == (digest(*prints), warnings, 6)
    # Only h5py can undo lzf.
    assert {kinds[paths.index(tmp_path / path)] for path in parsed} == ({"lzf"} if has_room else set(kinds))


@pytest.mark.parametrize("count", [2, 30])
def test_a_part_that_is_overwritten_is_noticed_whether_it_is_open_or_not(tmp_path, count):
    for number in range(count):
        np.save(tmp_path / f"{number}.npy", np.eye(2))
        os.utime(tmp_path / f"{number}.npy", (1, 1))  # The clock may not tick before the next write.
    with open_matrix(tmp_path / "*") as matrix:
        assert matrix.read_rows(0, 2).sum() == 2
        np.save(tmp_path / "0.npy", -np.eye(2))
        matrix.read_rows(0, 2)
        (warning,) = matrix.warnings()
        assert "0.npy changed" in warning
        assert log_of(matrix).notes == (warning,)  # That is how a cluster's worker reports it.
    with open_matrix(tmp_path / "*") as matrix:
        assert matrix.read_rows(0, 2).sum() == -2


def test_a_closed_part_that_is_removed_is_named(tmp_path):
    write_parts(tmp_path, sample((20, 3)), 20)
    with open_matrix(f"{tmp_path}/*.h5::A") as matrix:
        (tmp_path / "part0.h5").unlink()
        with pytest.raises(InputError, match=r"part0\.h5 does not exist"):
            everything(matrix)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="sets a limit on file descriptors")
def test_more_files_than_descriptors(tmp_path):
    values = sample((300, 3))
    write_parts(tmp_path, values, 150)
    script = """if True:
        import resource, sys
        from oocsolve import open_matrix
        resource.setrlimit(resource.RLIMIT_NOFILE, (48, 48))
        A, b = (open_matrix(f"{sys.argv[1]}/*.h5::{key}") for key in "Ab")
        print((A.read_rows(0, 300).T @ b.read_rows(0, 300))[1, 0])"""
    found = float(subprocess.check_output([sys.executable, "-c", script, tmp_path]))
    assert found == pytest.approx(values[:, 1] @ values[:, 0])


@pytest.mark.parametrize("count", [2, 30])
def test_an_open_stack_is_still_solved_after_a_part_was_only_touched(tmp_path, count):
    A, b = np.random.default_rng(0).normal(size=(count, 3, 2)), np.arange(3.0 * count)
    for number, part in enumerate(A):
        np.save(tmp_path / f"{number}.npy", part)
    with open_matrix(tmp_path / "*") as matrix:
        os.utime(tmp_path / "0.npy", (1, 1))
        result = solve(matrix, b)
    assert np.allclose(result.x, np.linalg.lstsq(np.vstack(A), b)[0])
    assert ["0.npy changed" in warning for warning in result.warnings] == [True]
