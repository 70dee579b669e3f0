"""The blocked wrappers of LAPACK agree with NumPy."""

import numpy as np
import pytest
from systems import normal

from oocsolve.linalg import lapack


@pytest.mark.parametrize("is_complex", [False, True])
def test_a_gram_matrix_is_formed_and_factored_in_blocks(monkeypatch, is_complex):
    monkeypatch.setattr(lapack, "LARGEST_SYMMETRIC", 7)
    rows = normal(60, 22, is_complex=is_complex)
    gram, whole = np.zeros((22, 22), rows.dtype, "F"), rows.T @ rows.conj()
    lapack.add_outer_products(rows.T, gram)
    np.testing.assert_allclose(gram, np.triu(whole), atol=1e-12)
    assert lapack.cholesky(gram)
    np.testing.assert_allclose(gram, np.linalg.cholesky(whole).conj().T, atol=1e-12)
