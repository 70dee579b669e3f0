"""Chunks of a Zarr array that are rewritten while the array is in use."""

import os

import numpy as np
import pytest
import zarr
from reading import everything
from servers import http_server
from systems import normal

from oocsolve import open_matrix, solve

A = normal(60, 4)
LAYOUTS = [{}, {"compressors": None}, {"shards": (20, 4)}, {"zarr_format": 2, "order": "F"}]


def write(path, **layout):
    array = zarr.create_array(path, shape=A.shape, dtype="f8", chunks=(10, 2), **layout)
    array[:] = A
    for file in path.rglob("*"):
        os.utime(file, (1, 1))  # The clock may not tick before the next write.
    return array


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_local_chunk_that_is_rewritten_during_a_solve_is_named(tmp_path, layout):
    array = write(path := tmp_path / "s.zarr" / "A", **layout)
    beside = solve(path, normal(60), method="lsqr", callback=lambda _: (path.parent / "other").touch())
    assert beside.warnings == ()
    result = solve(path, normal(60), method="lsqr", callback=lambda _: array.__setitem__((55, 3), 9.0))
    assert [f"{path} changed during the solve" in warning for warning in result.warnings] == [True]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_writes_to_the_folder_that_leave_the_chunks_alone_are_no_change(tmp_path, layout):
    array = write(path := tmp_path / "A.zarr", **layout)

    def annotate_and_append(_):
        array.attrs["seen"] = True
        (path / ".DS_Store").touch()
        array.append(np.ones((20, 4)))

    result = solve(path, A.sum(axis=1), method="lsqr", callback=annotate_and_append, checkpoint=path / "saved")
    assert array.shape[0] > len(A)
    assert (result.x, result.warnings) == (pytest.approx(np.ones(4)), ())


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("corner", [(0, 0, 0), (8, 4, 6)])
def test_each_end_of_a_local_cube_is_watched(tmp_path, layout, corner):
    layout = {"shards": (4, 4, 4)} if "shards" in layout else layout
    array = zarr.create_array(
        path := tmp_path / "A.zarr", data=normal(9, 35).reshape(9, 5, 7), chunks=(2, 2, 2), **layout
    )
    for file in path.rglob("*"):
        os.utime(file, (1, 1))
    result = solve(path, normal(9), callback=lambda _: array.__setitem__(corner, array[corner]))
    assert ["changed during the solve" in warning for warning in result.warnings] == [True]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("value", [9.0, 0.0], ids=["rewritten", "removed"])
def test_a_remote_chunk_that_differs_between_two_reads_is_named(tmp_path, layout, value):
    array = write(tmp_path / "A.zarr", **layout)
    with http_server(tmp_path) as site, open_matrix(f"{site.url}/A.zarr") as matrix:
        for _ in range(2):
            assert np.array_equal(everything(matrix), A)
        assert matrix.warnings() == ()
        array[50:, 2:] = value
        everything(matrix)
        assert sum("A.zarr changed between two reads" in warning for warning in matrix.warnings()) == 1
