"""Matrix Market files against SciPy's reader and writer."""

import sys

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from oocsolve.core.matrix import OpenOptions, SparseMatrix
from oocsolve.errors import InputError, StorageError
from oocsolve.storage.opening.sources import open_matrix, open_source


def dense(values):
    return values.toarray() if scipy.sparse.issparse(values) else values


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(
    ("field", "symmetry"),
    [
        *((field, kind) for field in ("real", "integer") for kind in ("general", "symmetric", "skew-symmetric")),
        *(("complex", kind) for kind in ("general", "symmetric", "skew-symmetric", "hermitian")),
    ],
)
def test_every_kind_in_little_memory(tmp_path, monkeypatch, sparse, field, symmetry):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    real, imaginary = np.random.default_rng(0).standard_normal((2, 150, 150))
    A = {"real": real, "integer": (real * 1e10).astype(np.int64), "complex": real + 1j * imaginary}[field]
    A = {"general": A[:, :90], "symmetric": A + A.T, "skew-symmetric": A - A.T, "hermitian": A + A.conj().T}[symmetry]
    path = tmp_path / "A.mtx"
    scipy.io.mmwrite(path, scipy.sparse.coo_array(A) if sparse else A, symmetry=symmetry, precision=17)
    with open_source(path, OpenOptions(memory=200_000)) as matrix:
        assert isinstance(matrix, SparseMatrix) == sparse
        assert np.array_equal(dense(matrix.read_rows(0, 150)), A)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("coordinate pattern symmetric\n2 2 2\n1 1\n2 1", [[1, 1], [1, 0]]),
        ("coordinate real symmetric\n2 2 1\n1 2 3", [[0, 3], [3, 0]]),
        ("COORDINATE Real General\n% a\n\n1 2 2\n1 2 1.0D+00\n% b\n\n1 2 2\n\n", [[0, 3]]),
        ("coordinate real general\n1 2 0\n", [[0, 0]]),
        ("array real general\n2 1\n1\n2", [[1], [2]]),
    ],
)
def test_small_files(tmp_path, text, expected):
    (tmp_path / "A.mtx").write_text(f"% A remark above the banner\n%%MatrixMarket matrix {text}")
    with open_matrix(tmp_path / "A.mtx") as matrix:
        assert dense(matrix.read_rows(0, 9)).tolist() == expected
        assert matrix.is_vector == text.startswith("array")


@pytest.mark.parametrize(
    ("text", "error", "message"),
    [
        ("coordinate real\n1 1 0", InputError, "It should be"),
        ("array pattern general\n1 1", InputError, "holds nothing"),
        ("coordinate real general\n% only", StorageError, "ends before its sizes"),
        ("coordinate real general\n2 -2 1", InputError, "line 2 should count"),
        ("coordinate real symmetric\n2 3 0", InputError, "is square"),
        ("coordinate real general\n2 2 2\n1 1 1", StorageError, "declares 2 entries and holds 1"),
        ("coordinate real general\n2 2 1\n1 1 1\n\n2 2 1", InputError, "line 5: there are more entries"),
        ("coordinate real general\n2 2 2\n1 1 1\n2 2", InputError, "line 4 .* has 3 numbers"),
        ("coordinate real general\n2 2 2\n1 1 1\n0 1 1", InputError, "line 4: row 0 does not exist"),
        ("coordinate real general\n2 2 1\n1 3 1", InputError, "line 3: column 3 does not exist"),
        ("coordinate real general\n2 2 1\n1.5 1 1", InputError, r"row 1\.5 does not exist"),
        ("coordinate real general\n2 2 1\n1 1 1,5", InputError, "line 3: '1,5' is not"),
        ("coordinate real symmetric\n2 2 2\n2 1 1\n1 2 1", InputError, "line 4: .* entries in both"),
        ("coordinate real skew-symmetric\n2 2 1\n1 1 1", InputError, "line 3: .* diagonal"),
        ("array complex hermitian\n2 2\n1 0\n1 1\n1 1", InputError, "line 5: .* diagonal"),
        ("array real general\n2 2\n1\n2\n3", StorageError, "declares 4 entries and holds 3"),
        (f"coordinate real general\n{10**15} 2 1\n1 1 1", StorageError, "scratch space"),
        (f"array real general\n{10**9} {10**9}\n1", StorageError, "scratch space"),
    ],
)
def test_faults_are_named(tmp_path, text, error, message):
    (tmp_path / "A.mtx").write_text(f"%%MatrixMarket matrix {text}")
    with pytest.raises(error, match=message):
        open_matrix(tmp_path / "A.mtx")


@pytest.mark.slow
def test_public_matrices_match_scipy(public_data):
    paths = sorted((public_data / "matrices").glob("*.mtx.gz"))
    assert len(paths) >= 22
    for path in paths:
        with open_matrix(path) as matrix:
            assert np.array_equal(dense(matrix.read_rows(0, matrix.shape[0])), dense(scipy.io.mmread(path))), path
