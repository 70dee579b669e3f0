"""Seeded systems in which a small residual can hide a wrong x, and their answers in extended precision."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

SHAPES = {"very tall": (1500, 8), "tall": (360, 60), "square": (70, 70), "wide": (40, 160), "thin": (200, 2)}


@dataclass(frozen=True)
class Trial:
    A: np.ndarray
    b: np.ndarray
    options: dict
    hazards: dict
    """What was done to a Gaussian system to make it hard. It is empty for a well-conditioned one."""
    sparse: bool

    @property
    def matrix(self):
        return scipy.sparse.csr_array(self.A) if self.sparse else self.A


def trial(seed):
    rng = np.random.default_rng([seed, 2024])

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def draw(*shape):
        return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)

    kind, is_complex = pick(*SHAPES), rng.random() < 0.15
    rows, width = SHAPES[kind]
    factoring = "lu" if rows == width else "cholesky"
    method = pick("auto", "auto", "kaczmarz", "coordinate", "lsqr", "block_cg", factoring, "qr")
    hazards = {
        "offset": pick(1e3, 1e6, 1.7e9, 1.7e12),
        "gap": pick(1e-2, 1e-4, 1e-6, 1e-8, 1e-10),
        "timestamp": pick(1e3, 1e6, 3e7),
        "column scales": pick(1e2, 1e5, 1e10),
        "row scales": pick(1e2, 1e5, 1e10),
        "heavy rows": pick(1e4, 1e8, 1e11),
        "spectrum": pick(1e2, 1e4, 1e7),
        "offset columns": pick(1e2, 1e4, 1e6),
    }
    hazards = {name: size for name, size in hazards.items() if rng.random() < 0.2}
    A, x = draw(rows, width), draw(width)
    if rows == width:
        A += 3 * np.sqrt(rows) * np.eye(rows)
    if "spectrum" in hazards:
        left, values, right = np.linalg.svd(A, full_matrices=False)
        A = left * (values * np.geomspace(1, 1 / hazards["spectrum"], len(values))) @ right
    if "offset" in hazards or "timestamp" in hazards:
        A[:, 0], x[0] = 1, hazards.get("offset", 1)
    if "timestamp" in hazards:
        A[:, 1] = 1.7e9 + np.sort(rng.uniform(0, hazards["timestamp"], rows))
        x[1] /= hazards["timestamp"]
    if "offset columns" in hazards:
        A[:, -3:] += hazards["offset columns"]
    if "gap" in hazards:
        lines = A.T if rows >= width else A
        lines[-1] = lines[-2] + hazards["gap"] * lines[-1]
    if "column scales" in hazards:
        scales = rng.permutation(np.geomspace(1, hazards["column scales"], width))
        A, x = A * scales, x / scales ** pick(0, 1)
    noise = pick(0, 0, 0, 1e-9, 1e-4, 1)
    b = A @ x + noise * draw(rows)
    weights = rng.permutation(np.geomspace(1, hazards.get("row scales", 1), rows))
    weights[rng.choice(rows, 1 + width // 8, replace=False)] *= hazards.get("heavy rows", 1)
    options = {
        "method": method,
        "ridge": 0 if method == "lu" else pick(0, 0, 0, 1e-6, 1),
        "memory": pick(None, 160_000, 400_000) if method != "auto" else pick(None, 70_000, 160_000),
        "group_rows": pick(None, None, 10),
        "seed": seed,
        "max_passes": 400,
    }
    A, b, sparse = A * weights[:, None], b * weights, rng.random() < 0.15
    if rows == width and rng.random() < 0.5:  # The positive definite matrix that has the same singular values.
        _, values, right = np.linalg.svd(A)
        A = right.conj().T * values @ right
        A = (A + A.conj().T) / 2
        b = A @ x + noise * draw(rows)
    if options["ridge"] and rng.random() < 0.3:
        options["ridge"], hazards["tiny ridge"] = 1e-12, 1e-12
    if rng.random() < 0.1:
        options["tol"] = hazards["tol"] = 0
    return Trial(A, b, options, hazards, sparse)


def orthogonalised(A):
    """Q and R by Gram–Schmidt, repeated so that Q is orthogonal to working precision."""
    Q, R = A.copy(), np.zeros((A.shape[1],) * 2, A.dtype)
    for j in range(A.shape[1]):
        for _ in range(3):
            along = Q[:, j] @ Q[:, :j].conj()
            Q[:, j] -= Q[:, :j] @ along
            R[:j, j] += along
        R[j, j] = np.sqrt(np.sum(abs(Q[:, j]) ** 2))
        Q[:, j] /= R[j, j]
    return Q, R


def substituted(R, values):
    """The solution of an upper triangular system."""
    x = values.copy()
    for j in reversed(range(len(x))):
        x[j] = (x[j] - R[j, j + 1 :] @ x[j + 1 :]) / R[j, j]
    return x


def precise_answer(A, b, ridge=0):
    """The solution of smallest norm for an A of full rank, in long double."""
    A, b = (values.astype(np.result_type(A, b, np.longdouble)) for values in (A, b))
    rows, width = A.shape
    damping = np.sqrt(np.longdouble(ridge)) * np.eye(min(rows, width))
    if rows < width:
        Q, R = orthogonalised(np.vstack([A.conj().T, damping]))
        return Q[:width] @ substituted(R.conj().T[::-1, ::-1], b[::-1])[::-1]
    stacked, rhs = np.vstack([A, damping]), np.append(b, np.zeros(width))
    Q, R = orthogonalised(stacked)
    x = substituted(R, rhs @ Q.conj())
    return x + substituted(R, (rhs - stacked @ x) @ Q.conj())


def errors(A, x, answer):
    """The relative error in the user's units, and that on unit columns without the largest term.

    Terms that are lost in the rounding of the largest are judged beside it.
    """
    lengths = np.linalg.norm(A, axis=0)
    terms, lesser = lengths * answer, np.arange(len(x)) != np.argmax(abs(lengths * answer))
    size = np.linalg.norm(terms[lesser])
    size = size if size > 3e-12 * np.linalg.norm(terms) else np.linalg.norm(terms)
    plain = np.linalg.norm(x - answer) / np.linalg.norm(answer)
    return float(plain), float(np.linalg.norm((lengths * (x - answer))[lesser]) / size)
