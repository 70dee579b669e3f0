"""A trend for each pixel of a 2 GB cube, in 256 MB, beside xarray.polyfit with dask. It takes 4 GB of disk."""

import argparse
import sys

import dask.array
import numpy as np
import xarray
from harness import HEADER, line, near, once, publish, workspace

# Forty years of months on a quarter-degree grid, in float32.
MONTHS, LATITUDES, LONGITUDES = 480, 720, 1440
BUDGET, INTERPRETER = 256e6, 300e6
# Each has the chunks in which it is stored, and the share of the values that is under cloud.
WORKLOADS = {"tiles": ((120, 60, 60), 0.0), "maps": ((1, LATITUDES, LONGITUDES), 0.0), "clouds": ((120, 60, 60), 0.4)}
# The settings in which xarray was fastest, for a fit of each pixel and for one with the land filled. The former holds
# the GIL, so a second thread slows it on tiles, and worker processes were slower still.
ON_TILES = {"chunks": (-1, 60, 360), "threads": 1}, {"chunks": (120, 60, 720), "filled": True}
ON_MAPS = {"chunks": (24, -1, -1)}, {"chunks": (24, -1, -1), "filled": True}


def write(path, latitudes, chunks, cloud):
    """Sea temperatures, to a hundredth of a degree, with a trend and noise. About 30% of the grid is land."""
    coords = {"time": np.arange(MONTHS) / 12, "lat": np.linspace(-90, 90, latitudes), "lon": np.arange(LONGITUDES) / 4}

    def values(block_info):
        spans = block_info[None]["array-location"]
        time, lat, lon = np.ix_(*(axis[slice(*span)] for axis, span in zip(coords.values(), spans, strict=True)))
        random, shape = np.random.default_rng(np.ravel(spans)), block_info[None]["chunk-shape"]
        sea = 28 * np.cos(np.radians(lat)) + 0.02 * np.sin(lon / 40) * time + random.standard_normal(shape, "f4")
        is_hidden = np.sin(lon / 25) * np.cos(lat / 20) > 0.28
        if cloud:
            is_hidden = is_hidden | (random.random(shape, "f4") < cloud)
        return np.where(is_hidden, np.nan, sea.round(2)).astype("f4")

    blocks = dask.array.empty([*map(len, coords.values())], chunks=(chunks[0], chunks[1], -1)).chunks
    cube = xarray.DataArray(dask.array.map_blocks(values, chunks=blocks, meta=np.empty(0, "f4")), coords, name="sst")
    cube.to_zarr(path, encoding={"sst": {"chunks": chunks}}, consolidated=False)


def rows(path, name, latitudes):
    chunks, cloud = WORKLOADS[name]
    chunks = chunks[0], min(chunks[1], latitudes), chunks[2]
    write(path, latitudes, chunks, cloud)
    ours = once("our_trends", path, memory=BUDGET)
    if ours.peak > BUDGET + INTERPRETER:
        sys.exit(f"oocsolve had {ours.peak / 1e6:.0f} MB resident.")
    workload = f"{'land and 40% cloud' if cloud else 'land'}, chunks of {'×'.join(map(str, chunks))}"
    for settings in (ON_MAPS if chunks[0] == 1 else ON_TILES)[: 1 if cloud else 2]:
        theirs, filled = once("xarray_polyfit", path, **settings), "filled" in settings
        peer = "`polyfit`, land filled, `skipna=False`" if filled else "`polyfit`"
        if not np.array_equal(np.isnan(ours.x), np.isnan(theirs.x)):
            sys.exit("A wrong answer: other pixels are NaN.")
        for own, answer in zip(np.nan_to_num(ours.x), np.nan_to_num(theirs.x), strict=True):
            near(answer, 1e-10)(own)
        shown = [f"{run.seconds:.1f} s, {run.peak / 1e6:,.0f} MB" for run in (ours, theirs)]
        ratio = theirs.seconds / ours.seconds
        yield line(
            "the same" if filled else workload, shown[0], peer, shown[1], ratio, None if filled else 2, speedup=True
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=f"some of {', '.join(WORKLOADS)}; by default, all")
    parser.add_argument("--latitudes", type=int, default=LATITUDES, help="fewer make a smaller cube")
    parser.add_argument("--folder", help="where to put the files")
    parser.add_argument("--write", action="store_true", help="put the table in docs/performance.md")
    arguments, table = parser.parse_args(), []
    for name in arguments.workloads or WORKLOADS:
        with workspace(arguments.folder, 4e9) as folder:
            table += rows(folder / "cube.zarr", name, arguments.latitudes)
    publish("performance.md", "cube", HEADER, table, write=arguments.write)
