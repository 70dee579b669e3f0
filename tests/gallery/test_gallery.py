"""The gallery's problems are what their descriptions say, and their x is the answer to compare with."""

import doctest
import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.sparse
import zarr
from scipy.sparse.linalg import lsqr

from oocsolve import gallery
from oocsolve.errors import InputError, StorageError

SHAPES = [
    (name, shape)
    for name, entry in gallery.PROBLEMS.items()
    for shape in ([(60, 60)] if entry.square else [(160, 64), (130, 64), (25, 25), (15, 49)])
]


def dense(matrix):
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


@pytest.mark.parametrize(("name", "shape"), SHAPES)
def test_x_is_the_minimum_norm_solution(name, shape):
    system = gallery.problem(name, *shape, **({"per_row": 2} if name == "sparse" else {}))
    matrix, b = system.arrays()
    assert (matrix.shape, scipy.sparse.issparse(matrix)) == (shape, system.sparse)
    answer = np.linalg.lstsq(dense(matrix), b, rcond=1e-13)[0]
    assert np.linalg.norm(answer - system.x) < 1e-6 * np.linalg.norm(answer)


@pytest.mark.parametrize("side", range(1, 17))
def test_ct_has_independent_columns_from_two_rays_a_pixel(side):
    assert np.linalg.cond(gallery.problem("ct", 2 * side**2, side**2).arrays()[0]) < 1e6


@pytest.mark.parametrize("name", gallery.PROBLEMS)
def test_seed_decides_and_noise_is_relative(name):
    (matrix, b), (same, noisy), (_, other) = (
        gallery.problem(name, 100, **options).arrays() for options in ({}, {"noise": 1e-3}, {"seed": 1})
    )
    assert np.array_equal(dense(matrix), dense(same))
    assert np.linalg.norm(noisy - b) / np.linalg.norm(b) == pytest.approx(1e-3)
    assert not np.allclose(b, other)


def test_blocks_are_independent_and_add_up():
    system = gallery.problem("gaussian", 40, 30_000)
    matrix, b = system.arrays()
    assert len(list(system.blocks())) == 3
    assert np.linalg.cond(matrix) < 1.2
    np.testing.assert_allclose(np.linalg.lstsq(matrix, b)[0], system.x, atol=1e-10)


@pytest.mark.parametrize(
    ("name", "fewest", "most"), [("boundary_integral", 12, 17), ("rbf", 160, 210), ("ct", 1900, 2900)]
)
@pytest.mark.slow
def test_difficulty_for_scipy(name, fewest, most):
    matrix, b = gallery.problem(name).arrays()
    matrix = scipy.sparse.csr_array(matrix) if name == "ct" else matrix
    assert fewest <= lsqr(matrix, b, atol=0, btol=1e-8, conlim=0, iter_lim=5000)[2] <= most


def test_boundary_integral_obeys_gauss_identity():
    np.testing.assert_allclose(gallery.problem("boundary_integral", 300).arrays()[0].sum(axis=1), 1, atol=1e-10)


def test_each_ct_view_sees_the_whole_area():
    matrix, _ = gallery.problem("ct", 29 * 10, 400).arrays()
    spacing = 20 * np.sqrt(2) / 29
    np.testing.assert_allclose(matrix.reshape(10, -1).sum(axis=1) * spacing, 400, rtol=0.03)


@pytest.mark.parametrize("shape", [(30_000, 50), (90, 90), (40, 101)])
def test_condition_is_exact_and_not_column_scaling(shape):
    matrix, _ = gallery.problem("conditioned", *shape, condition=1e8).arrays()
    assert np.linalg.cond(matrix) == pytest.approx(1e8, rel=1e-5)
    assert np.linalg.cond(matrix / np.linalg.norm(matrix, axis=0)) > 1e7


def test_sparse_rows_have_distinct_entries():
    matrix, _ = gallery.problem("sparse", 90_000, 1003, per_row=7).arrays()
    matrix.check_format(full_check=True)
    matrix.sum_duplicates()
    assert set(np.diff(matrix.indptr)) == {7}


def test_orthogonal_blocks_are_those_of_the_figure():
    matrix, _ = gallery.problem("orthogonal_blocks").arrays()
    assert np.array_equal(matrix != 0, np.kron(np.eye(5), np.ones((4, 4))))
    assert np.linalg.matrix_rank(matrix) == 5


@pytest.mark.parametrize("file", ["system.h5", "system.zarr"])
@pytest.mark.parametrize("name", ["uniform", "sparse"])
def test_write(tmp_path, file, name):
    system, path, fractions = gallery.problem(name, 20_000, 50, noise=0.1), tmp_path / file, []
    system.write(path, progress=fractions.append)
    with pytest.raises(InputError, match="already exists"):
        system.write(path)
    matrix, b = system.arrays()
    root = h5py.File(path) if file == "system.h5" else zarr.open_group(path, mode="r")
    assert np.array_equal(root["A/data" if system.sparse else "A"][...], matrix.data)
    assert np.array_equal(root["b"][...], b)
    assert np.array_equal(root["x"][...], system.x)
    assert root["A"].attrs["problem"] == name
    assert 0 < fractions[0] < fractions[-1] == 1


@pytest.mark.slow
def test_write_holds_a_few_blocks(tmp_path):
    system = gallery.problem("uniform", 40_000, 500)
    tracemalloc.start()
    system.write(tmp_path / "system.h5")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    (tmp_path / "system.h5").unlink()
    assert peak < system.nbytes / 4


def test_write_checks_the_disk_and_the_address_first(tmp_path):
    with pytest.raises(StorageError, match="free"):
        gallery.problem("gaussian", 10**9, 10**6).write(tmp_path / "system.zarr")
    for address in ("system.npy", "system.h5::A"):
        with pytest.raises(InputError, match="three arrays"):
            gallery.problem("gaussian").write(tmp_path / address)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (["gauss"], {}, "Choose from: gaussian, row_scaled"),
        (["gaussian", 0], {}, "rows is 0"),
        (["gaussian", 5, 2.5], {}, "columns is 2.5"),
        (["rbf", 5, 6], {}, "square"),
        (["ct", 100, 50], {}, "49 or 64"),
        (["five_groups", 21], {}, "Try 25"),
        (["orthogonal_blocks", 4], {}, "at least 5"),
        (["gaussian"], {"condition": 10}, "belongs to: conditioned"),
        (["conditioned"], {"condition": 0.5}, "at least 1"),
        (["sparse", 10, 5], {"per_row": 6}, "from 1 to 5"),
        (["gaussian"], {"noise": np.nan}, "noise is nan"),
        (["gaussian"], {"seed": -1}, "seed is -1"),
    ],
)
def test_bad_requests(arguments, options, message):
    with pytest.raises(InputError, match=message):
        gallery.problem(*arguments, **options)


def test_the_example_in_the_docstring():
    assert tuple(doctest.testmod(gallery)) == (0, 4)
