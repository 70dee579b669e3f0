"""The passes of the parallel methods on two worker processes."""

import asyncio
import os
import signal

import dask.array
import numpy as np
import pytest
import scipy.sparse
from servers import local_cluster
from systems import consistent, dense_answer, error, normal, run, store, strict_json
from tiers import slow_except

from oocsolve import InputError, Kaczmarz, Status, StorageError, plan, solve
from oocsolve.paging import cluster

pytestmark = pytest.mark.xdist_group("cluster")
A, B = normal(40_000, 40), normal(40_000)
ANSWER = dense_answer(A, B)


@pytest.fixture(scope="module")
def client():
    with local_cluster(2) as client:
        yield client


@pytest.fixture(scope="module")
def addresses(tmp_path_factory):
    return store(tmp_path_factory.mktemp("cluster") / "s.h5", A, B)


@pytest.mark.parametrize("method", slow_except(["auto", "qr", "lsqr", "block_cg"], "qr"))
def test_it_matches_the_local_answer(client, addresses, method):
    first, second = (solve(*addresses, method=method, memory="2MB", client=client) for _ in range(2))
    assert error(first.x, solve(*addresses, method=first.method, memory="2MB").x) < 1e-7
    assert error(first.x, ANSWER) < 1e-6
    assert np.array_equal(first.x, second.x)
    assert first.io.bytes_read == pytest.approx(first.io.passes * (A.nbytes + B.nbytes), rel=0.01)


@pytest.mark.slow
def test_workers_hold_their_groups_where_they_have_room(client, addresses):
    tight, roomy = (solve(*addresses, method="lsqr", memory=m, group_rows=1000, client=client) for m in ("1MB", "9MB"))
    assert roomy.io.passes == 1
    assert tight.io.passes > 5


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["dask", "persisted", "numpy", "csr", "zarr", "wide", "huge"])
def test_sources(client, tmp_path, kind):
    matrix, rhs = (A[:900].T, B[:40]) if kind == "wide" else (A[:900], B[:900])
    lazy = dask.array.from_array(matrix, (100, 15))
    source = {
        "dask": lambda: (lazy, dask.array.from_array(rhs, 70)),
        "persisted": lambda: (client.persist(lazy), rhs),
        "csr": lambda: (scipy.sparse.csr_array(matrix), rhs),
        "zarr": lambda: store(tmp_path / "s.zarr", matrix, rhs, chunks=(100, 40)),
        "wide": lambda: store(tmp_path / "s.h5", matrix, rhs),
        "huge": lambda: (matrix * 1e150, rhs * 1e150),
    }.get(kind, lambda: (matrix, rhs))()
    assert error(solve(*source, client=client, group_rows=100).x, dense_answer(matrix, rhs)) < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("lazy", [False, True])
def test_little_reaches_the_client(client, addresses, monkeypatch, lazy):
    from distributed.comm import tcp

    received, from_frames = [], tcp.from_frames

    async def counting(frames, **options):
        # The scheduler shares this process, and relays results, so this counts each of them twice.
        received.append(sum(memoryview(frame).nbytes for frame in frames))
        return await from_frames(frames, **options)

    blocks = dask.array.random.default_rng(0).standard_normal((400_000, 20), chunks=(20_000, 20))
    source = (blocks, blocks.sum(axis=1)) if lazy else addresses
    monkeypatch.setattr(tcp, "from_frames", counting)
    result = solve(*source, method="qr", memory="40MB" if lazy else "2MB", client=client)
    assert error(result.x, np.ones(20) if lazy else ANSWER) < 1e-12
    assert 0 < sum(received) < (blocks if lazy else A).nbytes / 20


@pytest.mark.slow
@pytest.mark.parametrize("method", ["qr", "lsqr", "block_cg"])
def test_a_worker_is_killed_in_mid_pass(client, addresses, monkeypatch, method):
    monkeypatch.setattr(cluster, "_TASK_BYTES", 3_000_000)
    client.wait_for_workers(2, timeout=120)
    options = {"method": method, "memory": "4MB", "client": client}
    unbroken = solve(*addresses, **options)
    victims, submit, calls = list(client.run(os.getpid).values()), cluster.ClusterExecutor._submit, []

    def submit_then_kill(folder, reduction, task):
        calls.append(submit(folder, reduction, task))
        if len(calls) == 4:
            os.kill(victims[0], signal.SIGKILL)
        return calls[-1]

    monkeypatch.setattr(cluster.ClusterExecutor, "_submit", submit_then_kill)
    assert np.array_equal(solve(*addresses, **options).x, unbroken.x)
    assert len(calls) > 4
    client.wait_for_workers(2, timeout=120)


@pytest.mark.slow
def test_a_checkpoint_between_waves(client, addresses, monkeypatch, tmp_path):
    monkeypatch.setattr(cluster, "_TASK_BYTES", 3_000_000)
    options = {"method": "qr", "memory": "4MB", "client": client, "check": False}
    stopped = solve(*addresses, **options, checkpoint=tmp_path, time_limit=1e-9)
    assert stopped.status is Status.INTERRUPTED
    assert stopped.io.passes < 1
    assert np.array_equal(solve(*addresses, **options, checkpoint=tmp_path).x, solve(*addresses, **options).x)


def test_a_workers_error_is_ours(client, tmp_path):
    bad = A[:500].copy()
    bad[444, 2] = np.nan
    with pytest.raises(InputError, match="row 444"):
        solve(*store(tmp_path / "s.h5", bad, B[:500]), client=client, group_rows=50)


def test_a_failing_dask_graph_is_a_storage_error(client):
    failing = dask.array.from_array(A[:100], 50).map_blocks(lambda block: block[[999]], meta=A[:0, :0])
    with pytest.raises(StorageError, match="IndexError"):
        solve(failing, B[:100], client=client)


class FirstRow:
    def select(self, group, x, state, rng):
        return 0, state


@pytest.mark.parametrize("method", [Kaczmarz(rule=FirstRow()), "lu"])
def test_a_sequential_method_says_so(client, method):
    with pytest.raises(InputError, match=r"sequential.*lsqr, qr"):
        solve(*consistent(9, 9), method=method, client=client)


@pytest.fixture(scope="module")
def oblong(tmp_path_factory):
    """A consistent system whose groups are large enough for waves, and its addresses."""
    system = consistent(2400, 1200)
    return system, store(tmp_path_factory.mktemp("oblong") / "s.h5", *system)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["kaczmarz", "coordinate"])
def test_an_action_on_two_workers_sweeps_little_more_than_on_one(client, oblong, method):
    (matrix, rhs), addresses = oblong
    options = {"method": method, "memory": "8MB", "working_copy": False}
    alone, shared = solve(*addresses, **options, workers=1), solve(*addresses, **options, client=client)
    assert error(shared.x, np.linalg.lstsq(matrix, rhs)[0]) < 1e-6
    assert shared.io.passes <= 1.3 * alone.io.passes
    assert len(shared.history) < 0.7 * shared.io.passes * plan(*addresses, **options, client=client).groups


@pytest.mark.slow
def test_workers_keep_their_groups_between_the_rounds_of_row_action(client, oblong):
    result = solve(*oblong[1], method="kaczmarz", memory="60MB", client=client)
    assert error(result.x, np.linalg.lstsq(*oblong[0])[0]) < 1e-6
    assert result.io.passes == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("memory", ["8MB", "60MB"])
def test_row_action_survives_a_lost_worker_and_a_stop(client, oblong, monkeypatch, tmp_path, memory):
    client.wait_for_workers(2, timeout=120)
    options = {"method": "kaczmarz", "memory": memory, "client": client, "tol": 1e-3, "check": False}
    unbroken = solve(*oblong[1], **options)
    assert not solve(*oblong[1], **options, checkpoint=tmp_path, time_limit=1e-9).converged
    victims, submit, calls = list(client.run(os.getpid).values()), cluster.ClusterExecutor._submit_visit, []

    def submit_then_kill(*arguments):
        calls.append(submit(*arguments))
        if len(calls) == 12:
            os.kill(victims[0], signal.SIGKILL)
        return calls[-1]

    monkeypatch.setattr(cluster.ClusterExecutor, "_submit_visit", submit_then_kill)
    resumed = solve(*oblong[1], **options, checkpoint=tmp_path)
    assert resumed.resumed
    assert len(calls) > 12
    assert np.array_equal(resumed.x, unbroken.x)
    client.wait_for_workers(2, timeout=120)


def test_the_planner_says_what_it_chose_among(client):
    chosen = plan(*consistent(900, 900), memory="2MB", client=client)
    assert (chosen.method, chosen.fallbacks) == ("block_cg", ("lsqr",))
    assert "parallel" in chosen.reason


@pytest.mark.slow
def test_the_command(client, addresses):
    report = strict_json(run("solve", *addresses, "--scheduler", client.scheduler.address, "--json").stdout)
    assert error(np.array(report["x"]), ANSWER) < 1e-12


@pytest.mark.slow
def test_an_adaptive_cluster_that_starts_empty(addresses):
    with local_cluster(0) as client:
        client.cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=2)
        assert error(solve(*addresses, client=client).x, ANSWER) < 1e-12


@pytest.mark.slow
def test_a_cluster_that_stays_empty_is_reported(addresses, monkeypatch):
    monkeypatch.setattr(cluster, "_SECONDS_FOR_A_WORKER", 0)
    with local_cluster(0) as client, pytest.raises(StorageError, match="no workers"):
        solve(*addresses, client=client)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["address", "dask", "sparse"])
@pytest.mark.parametrize("shape", [(300, 40), (40, 300), (120, 120)])
def test_weights_and_a_shift(client, tmp_path, shape, source):
    A, b, weights = normal(*shape), normal(shape[0]), np.linspace(0, 3, shape[0])
    shift = 5.0 * (shape[0] == shape[1])
    given = {"dask": (dask.array.from_array(A, 25), b), "sparse": (scipy.sparse.csr_array(A), b)}
    sources = given.get(source) or store(tmp_path / "s.h5", A, b)
    result = solve(*sources, weights=weights, shift=shift, group_rows=25, client=client)
    roots = np.sqrt(weights)
    assert error(result.x, dense_answer((A + shift * np.eye(*shape)) * roots[:, None], b * roots)) < 1e-6


def test_a_client_that_is_not_the_default(client, monkeypatch):
    from distributed import Client

    with Client(client.scheduler.address, set_as_default=False) as own:
        monkeypatch.setattr("distributed.client._get_global_client", lambda: None)
        assert error(solve(A[:900], B[:900], method="qr", client=own).x, dense_answer(A[:900], B[:900])) < 1e-12
    with pytest.raises(InputError, match="has been closed"):
        solve(A, B, method="qr", client=own)


def test_an_asynchronous_client_is_refused(client):
    from distributed import Client

    async def attempt():
        async with Client(client.scheduler.address, asynchronous=True, set_as_default=False) as own:
            solve(A, B, method="qr", client=own)

    with pytest.raises(InputError, match="is asynchronous"):
        asyncio.run(attempt())


@pytest.mark.parametrize("change", [lambda block: np.vstack([block, block]), lambda block: 1j * block])
def test_blocks_that_are_not_as_declared_are_refused(client, change):
    lazy = dask.array.from_array(A[:200], (50, 40)).map_blocks(change, meta=np.empty((0, 0)))
    with pytest.raises(StorageError, match=r"but the array declares float64 of shape \(50, 40\)"):
        solve(lazy, B[:200], method="qr", group_rows=100, client=client)


@pytest.mark.parametrize("kind", [scipy.sparse.csc_array, scipy.sparse.coo_array])
def test_sparse_blocks_of_uneven_shapes(client, kind):
    lazy = dask.array.from_array(A[:200], (70, 25)).map_blocks(kind)
    assert error(solve(lazy, B[:200], method="qr", client=client).x, dense_answer(A[:200], B[:200])) < 1e-12


def test_a_future_inside_a_task_is_explained(client):
    lazy = dask.array.from_array(A[:200], (100, 40)).map_blocks(np.multiply, client.submit(float, 2), dtype=float)
    with pytest.raises(StorageError, match=r"call its persist\(\)"):
        solve(lazy, B[:200], method="qr")
    assert error(solve(lazy.persist(), B[:200], method="qr").x, dense_answer(2 * A[:200], B[:200])) < 1e-12
