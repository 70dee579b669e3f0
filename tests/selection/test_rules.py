"""Every rule in the table, under both actions."""

from itertools import islice

import numpy as np
import pytest
import scipy.sparse
from systems import consistent, dense_answer, error, normal

from oocsolve import Coordinate, InputError, Kaczmarz, diagnose, gallery, iterate, rules, solve

ALL = {name: rule() for name, rule in rules.RULES.items()}
ACTIONS = ["row", "column"]
FORMS = [np.asarray, scipy.sparse.csr_array]


def patchy(rows, columns, is_complex=False):
    """Two orthogonal blocks with zeros in them, a zero row and a zero column."""
    A = normal(rows, columns, is_complex=is_complex) * (np.random.default_rng(0).random((rows, columns)) < 0.6)
    A[: rows // 2, columns // 2 :] = A[rows // 2 :, : columns // 2] = A[3] = A[:, 2] = 0
    return A


def take(count, *arguments, **options):
    return list(islice(iterate(*arguments, **options), count))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("group_rows", [1000, pytest.param(7, marks=pytest.mark.slow)], ids=["one group", "many"])
@pytest.mark.parametrize("action", [Kaczmarz, Coordinate])
@pytest.mark.parametrize("rule", ALL)
def test_converges_and_repeats_itself(rule, action, group_rows, form):
    A, x0 = patchy(80, 20), normal(20, seed=2)
    b = A @ normal(20)
    options = {"method": action(rule=rule, directions=0, schedule="shuffled"), "group_rows": group_rows, "x0": x0}
    first, second = (solve(form(A), b, seed=4, **options) for _ in range(2))
    free = (
        np.arange(20) == 2 if action is Coordinate else np.zeros(20, bool)
    )  # Column action may move on a zero column.
    assert error(first.x[~free], dense_answer(A, b, x0=x0)[~free]) < 1e-6
    assert np.array_equal(first.x, second.x)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("action", [Kaczmarz, Coordinate])
@pytest.mark.parametrize("rule", ALL)
def test_with_a_ridge_and_complex_data(rule, action, form):
    A, b = patchy(30, 12, is_complex=True), normal(30, is_complex=True)
    result = solve(form(A), b, method=action(rule=rule, schedule="greedy"), ridge=4.0, group_rows=8)
    assert error(result.x, dense_answer(A, b, ridge=4.0)) < 1e-6


@pytest.mark.parametrize("directions", [0, None])
@pytest.mark.parametrize("rule", ALL)
def test_over_many_groups_the_error_never_grows(rule, directions):
    A, x0 = normal(40, 10) @ normal(10, 16), normal(16, seed=2)
    b, null = A @ normal(16), np.linalg.svd(A)[2][10:]
    answer, distances, residuals = dense_answer(A, b, x0=x0), [], []
    for stays in range(1, 5):  # Within the first round, x is the latest iterate.
        options = {
            "x0": x0,
            "check": False,
            "callback": lambda p, last=stays - 1: bool(p.state) and p.state.group == last,
        }
        x = solve(A, b, method=Kaczmarz(rule=rule, directions=directions), group_rows=8, **options).x
        np.testing.assert_allclose(null @ x, null @ x0, atol=1e-12)
        distances.append(np.linalg.norm(x - answer))
        column = solve(A, b, method=Coordinate(rule=rule, directions=directions), group_rows=3, **options)
        residuals.append(np.linalg.norm(b - A @ column.x))
    for errors in (distances, residuals):
        assert (np.diff(errors) <= 0).all()
        assert errors[-1] < errors[0]


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("action", ACTIONS)
@pytest.mark.parametrize("rule", ALL)
def test_each_step_is_the_papers_update(rule, action, form, is_complex):
    A = patchy(14, 20, is_complex)
    x, b = normal(20, seed=2), A @ normal(20, is_complex=is_complex)
    answer, null = dense_answer(A, b, x0=x), np.linalg.svd(A)[2][13:]
    for step in take(40, form(A), b, rule=rule, action=action, x0=x):
        w = np.eye(A.shape[action == "column"])[step.w] if isinstance(step.w, int) else step.w
        if action == "row":
            expected = x + A.conj().T @ w * np.vdot(w, b - A @ x) / np.linalg.norm(A.conj().T @ w) ** 2
            assert np.linalg.norm(step.x - answer) <= np.linalg.norm(x - answer) + 1e-13
            np.testing.assert_allclose(null @ step.x, null @ x, atol=1e-12)
        else:
            expected = x + w * np.vdot(A @ w, b - A @ x) / np.linalg.norm(A @ w) ** 2
            assert np.linalg.norm(b - A @ step.x) <= np.linalg.norm(b - A @ x) + 1e-13
        np.testing.assert_allclose(step.x, expected, atol=1e-11)
        x = step.x


# Each rule in plain NumPy: a generator that is sent the residual of M's equations, and yields w.


def uniform(M, rng):
    while True:
        yield int(rng.random() * len(M))


def norm_weighted(M, rng):
    chances = np.cumsum(np.sum(M**2, axis=1)) / np.sum(M**2)
    while True:
        yield int(np.argmax(chances > rng.random()))


def gaussian(M, rng):
    while True:
        yield rng.standard_normal(len(M))


def count_sketch(M, rng):
    while True:
        buckets, signs = rng.integers(-(-len(M) // 4), size=len(M)), rng.choice([-1.0, 1.0], len(M))
        for bucket in np.unique(buckets):
            yield signs * (buckets == bucket)


def cyclic(M, rng):
    while True:
        for row in range(len(M)):  # noqa: UP028  (A range cannot be sent to.)
            yield row


def random_cyclic(M, rng):
    while True:
        for row in rng.permutation(len(M)):
            yield int(row)


def max_residual(M, rng, r):
    while True:
        r = yield int(np.argmax(abs(r)))


def max_distance(M, rng, r):
    while True:
        r = yield int(np.argmax(abs(r) / np.linalg.norm(M, axis=1)))


def greedy_randomized(M, rng, r):
    squares = np.sum(M**2, axis=1)
    while True:
        epsilon = (np.max(r**2 / squares) / (r @ r) + 1 / squares.sum()) / 2
        weights = np.cumsum(r**2 * (r**2 >= epsilon * (r @ r) * squares))
        r = yield int(np.argmax(weights > rng.random() * weights[-1]))


def top_k(M, rng, r):
    while True:
        r = yield int(np.argsort(-abs(r), kind="stable")[int(rng.random() * 10)])


def sampled_greedy(M, rng, r):
    pool = list(range(len(M)))
    while True:
        for j, draw in enumerate(rng.random(10)):
            other = j + int(draw * (len(M) - j))
            pool[j], pool[other] = pool[other], pool[j]
        r = yield max(pool[:10], key=lambda row: abs(r[row]))


def orthogonal_blocks(M, rng):
    count, labels = scipy.sparse.csgraph.connected_components(abs(M @ M.T) > 1e-10)
    while True:
        for label in range(count):
            members = np.flatnonzero(labels == label)
            yield int(members[int(rng.random() * len(members))])


def orthogonality_graph(M, rng):
    allowed = np.ones(len(M), bool)
    while True:
        row = int(np.flatnonzero(allowed)[int(rng.random() * allowed.sum())])
        allowed |= abs(M @ M[row]) > 1e-10
        allowed[row] = False
        yield row


def plain_steps(name, M, residual, count, seed):
    """The choices, and y, after so many steps on M Mᵀ y = residual."""
    statement, rng, y = globals()[name], np.random.default_rng(seed), np.zeros(len(M))
    chooser = statement(M, rng, residual) if statement.__code__.co_argcount == 3 else statement(M, rng)
    choices = []
    for _ in range(count):
        r = residual - M @ (M.T @ y)
        choices.append(w := chooser.send(r if choices else None))
        w = np.eye(len(M))[w] if isinstance(w, int) else w
        y += w * (w @ r) / np.sum((M.T @ w) ** 2)
    return choices, y


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("action", ACTIONS)
@pytest.mark.parametrize("rule", ALL)
def test_the_compiled_path_equals_plain_numpy(rule, action, form):
    A = np.delete(np.delete(patchy(51, 41), 3, axis=0), 2, axis=1)
    b = A @ normal(40)
    M, residual = (A, b) if action == "row" else (A.T, A.T @ b)
    choices, y = plain_steps(rule, M, residual, 60, seed=7)
    steps = take(60, form(A), b, rule=rule, action=action, seed=7)
    assert all(np.array_equal(step.w, w) for step, w in zip(steps, choices, strict=True))
    np.testing.assert_allclose(steps[-1].x, A.T @ y if action == "row" else y, atol=1e-10)

    # A solve takes a whole sweep in one call, and seeds each stay by its number and right-hand side.
    method = (Kaczmarz if action == "row" else Coordinate)(
        0.3 if ALL[rule].tracks_residual and "graph" not in rule else 0.75, rule=rule, directions=0
    )
    result = solve(form(A), b, method=method, seed=7, group_rows=99, callback=lambda p: bool(p.state), check=False)
    stay = next(entry.state for entry in result.history if entry.state)
    assert (stay.sweeps, stay.position > 3) == (1, True)
    y = plain_steps(rule, M, residual, stay.position, seed=[7, 0, 0])[1]
    np.testing.assert_allclose(result.x, A.T @ y if action == "row" else y, atol=1e-10)


def test_greedy_rules_agree_with_and_without_room_for_the_gram_matrix():
    A, b = consistent(900, 12)
    method = Kaczmarz(1e-3, "greedy_randomized", directions=0)
    roomy, tight = (solve(A, b, method=method, group_rows=450, memory=memory) for memory in (None, 600_000))
    assert roomy.history[0].state.position == tight.history[0].state.position < 450
    np.testing.assert_allclose(roomy.x, tight.x, atol=1e-12)


@pytest.mark.parametrize("action", ACTIONS)
@pytest.mark.parametrize("rule", [rules.MaxResidual, rules.MaxDistance])
def test_greed_over_a_basis(rule, action):
    A, b = consistent(18, 6)
    M, x = (A if action == "row" else A.T), np.zeros(6)
    basis = normal(len(M), len(M), seed=3) + 4 * np.eye(len(M))
    for step in take(12, A, b, rule=rule(basis), action=action):
        scores = abs(basis.T @ (b - A @ x if action == "row" else A.T @ (b - A @ x)))
        scores /= np.linalg.norm(M.T @ basis, axis=0) if rule is rules.MaxDistance else 1
        np.testing.assert_array_equal(step.w, basis[:, np.argmax(scores)])
        x = step.x
    method = (Kaczmarz if action == "row" else Coordinate)(rule=rule(basis))
    assert error(solve(A, b, method=method, group_rows=4).x, dense_answer(A, b)) < 1e-6


def test_a_basis_must_span_and_fit():
    with pytest.raises(InputError, match="span"):
        rules.MaxResidual(np.ones((4, 4)))
    with pytest.raises(InputError, match="length 9"):
        solve(*consistent(9, 4), method=Kaczmarz(rule=rules.MaxResidual(np.eye(4))))


class Furthest:
    def select(self, group, x, state, rng):
        return int(np.argmax(abs(group.residual()) / group.row_norms)), (state or 0) + 1


class Answering:
    def __init__(self, answer):
        self.select = lambda group, x, state, rng: answer(group, rng)


@pytest.mark.parametrize("action", ACTIONS)
def test_a_users_rule_takes_the_steps_of_the_built_in_one(action):
    A, b = consistent(30, 9)
    own, built_in = (take(25, A, b, rule=rule, action=action) for rule in (Furthest(), "max_distance"))
    assert [step.w for step in own] == [step.w for step in built_in]
    assert own[-1].state == 25
    method = (Kaczmarz if action == "row" else Coordinate)(rule=Furthest())
    assert error(solve(A, b, method=method, group_rows=4).x, dense_answer(A, b)) < 1e-6


def test_a_users_rule_sees_the_present_x_and_may_return_a_vector():
    A, b = consistent(40, 9)

    class Steepest:
        def select(self, group, x, state, rng):
            residual = b[group.start : group.start + group.size] - group.rows @ x
            np.testing.assert_allclose(residual, group.residual(), atol=1e-12)
            return residual, state

    assert error(solve(A, b, method=Kaczmarz(rule=Steepest()), group_rows=11).x, dense_answer(A, b)) < 1e-6


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (0, "pair"),
        ((9, None), "row 9"),
        ((-1, None), "row -1"),
        ((np.ones(2), None), "9 weights"),
        ((np.full(9, np.nan), None), "finite"),
    ],
)
def test_a_users_mistake_is_named(answer, cause):
    with pytest.raises(InputError, match=cause):
        take(1, *consistent(9, 4), rule=Answering(lambda group, rng: answer))


def steps_to_converge(A, b, answer, rule, seed):
    steps = enumerate(iterate(A, b, rule=rule, seed=seed), 1)
    return next(count for count, step in steps if np.sum((step.x - answer) ** 2) < 1e-8)


@pytest.mark.parametrize(("rule", "published"), [("norm_weighted", 2350), ("cyclic", 2409)])
@pytest.mark.slow
def test_published_step_counts(rule, published):
    """Ferreira, Acebrón and Monteiro's means at 2000×100."""
    counts = [
        steps_to_converge(*consistent(2000, 100, seed), normal(100, seed=seed + 1), rule, seed) for seed in range(8)
    ]
    assert np.mean(counts) == pytest.approx(published, rel=0.1)


@pytest.mark.slow
def test_orthogonal_blocks_halve_the_steps():
    system = gallery.problem("orthogonal_blocks")
    A, b = system.arrays()
    means = [
        np.mean([steps_to_converge(A, b, system.x, rule, seed) for seed in range(300)])
        for rule in ("uniform", "orthogonal_blocks")
    ]
    assert means[1] == 5
    assert means[0] == pytest.approx(5 * (1 + 1 / 2 + 1 / 3 + 1 / 4 + 1 / 5), rel=0.08)


@pytest.mark.parametrize("action", ACTIONS)
@pytest.mark.parametrize("rule", ALL)
def test_diagnose_clears_the_built_in_rules(rule, action):
    diagnosis = diagnose(rule, normal(16, 4) @ normal(4, 6), action=action, trials=2)
    assert diagnosis.explores
    assert (diagnosis.rank, diagnosis.findings) == (4, ())
    assert np.mean(diagnosis.stopping_times) <= diagnosis.bound
    assert (np.array(diagnosis.contractions) <= np.array(diagnosis.meany_bounds) + 1e-9).all()
    assert "no proof" in str(diagnosis)


def test_diagnose_on_two_rows_matches_the_geometry():
    angle = 0.4
    diagnosis = diagnose("cyclic", [[1, 0], [np.cos(angle), np.sin(angle)]], trials=1)
    assert (diagnosis.bound, set(diagnosis.stopping_times)) == (1 + 2 * 2, {2})
    np.testing.assert_allclose(diagnosis.meany_bounds, np.cos(angle) ** 2)
    np.testing.assert_allclose(diagnosis.contractions[1:], np.cos(angle) ** 4)


@pytest.mark.parametrize("shape", [(6, 6), (20, 4)])
def test_diagnose_flags_a_rule_that_never_picks_a_row(shape):
    diagnosis = diagnose(Answering(lambda group, rng: (rng.integers(1, group.size), None)), normal(*shape))
    assert not diagnosis.explores
    assert diagnosis.unused == (0,)
    assert "fails to explore" in str(diagnosis)


def test_diagnose_doubts_a_false_declaration():
    dawdling = Answering(lambda group, rng: (rng.integers(group.size) if rng.random() < 0.1 else 0, None))
    dawdling.memory, dawdling.exploration = 1, lambda rows: 1.0
    diagnosis = diagnose(dawdling, normal(12, 3), trials=10)
    assert diagnosis.explores
    assert "longer than the declared" in diagnosis.findings[0]


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
def test_a_rule_cannot_write_to_the_callers_matrix(form):
    class Normalising:
        def select(self, group, x, state, rng):
            values = group.rows if form is np.array else group.rows.data
            values /= 2
            return 0, state

    dense, b = consistent(30, 4)
    A = form(dense)
    with pytest.raises(ValueError, match="read-only"):
        solve(A, b, method=Kaczmarz(rule=Normalising()), max_passes=2)
    assert np.array_equal(A if form is np.array else A.toarray(), dense)
