"""Map the warming trend of a cube of sea temperatures that has land, and other clouds in every pixel.

Usage: python trend_map.py [FOLDER]. It needs xarray and matplotlib.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import xarray
from matplotlib.figure import Figure

import oocsolve


def sea_temperatures(latitudes):
    """Twenty years of months, with NaN on land and under cloud."""
    cube = xarray.Dataset(
        coords={
            "time": np.arange(240) / 12,
            "lat": np.linspace(-70, 70, latitudes),
            "lon": np.linspace(0, 360, 2 * latitudes),
        }
    )
    lat, lon, random = np.radians(cube.lat), np.radians(cube.lon), np.random.default_rng(0)
    warming = 0.02 + 0.04 * np.sin(2 * lat) * np.cos(lon)
    sst = cube.time * warming + 28 * np.cos(lat)
    sst += random.normal(0, 0.3, sst.shape)
    is_sea = np.sin(3 * lon + 2 * lat) * np.cos(2 * lat) + 0.4 * np.sin(5 * lat + 2 * lon) < 0.5
    return sst.where(is_sea).where(random.random(sst.shape) > 0.3).rename("sst")


def main(folder, small=False):
    """Write trend.zarr and trend_map.png in the folder, and return the relative error against xarray's polyfit."""
    folder = Path(folder)
    sst = sea_temperatures(12 if small else 120)
    sst.to_zarr(folder / "sst.zarr", mode="w", consolidated=False)

    # Each pixel is fitted by slope * time + level, at the times when that pixel has a value.
    A = np.column_stack([sst.time, np.ones(len(sst.time))])
    result = oocsolve.solve(A, f"{folder}/sst.zarr::sst", skip_nan=True, memory="32MB")
    print(result.message)

    # x has the shape (2, lat, lon). The command `oocsolve solve ... -o trend.zarr` adds the coordinates by itself.
    x = xarray.DataArray(result.x, {"degree": [1, 0], "lat": sst.lat, "lon": sst.lon}, name="x")
    x.to_zarr(folder / "trend.zarr", mode="w", consolidated=False)

    slope = xarray.open_zarr(folder / "trend.zarr", consolidated=False).x.sel(degree=1, drop=True).load()
    figure = Figure(figsize=(7, 3), layout="constrained")
    axes = figure.add_subplot(facecolor="0.6")
    (10 * slope).plot(ax=axes, cbar_kwargs={"label": "°C per decade"})
    axes.set_title("Trend in sea temperature, fitted between the clouds")
    figure.savefig(folder / "trend_map.png", dpi=90)

    expected = sst.polyfit("time", 1).polyfit_coefficients.sel(degree=1).fillna(0)
    return float(np.linalg.norm(slope.fillna(0) - expected) / np.linalg.norm(expected))


if __name__ == "__main__":
    where = Path(sys.argv[1] if len(sys.argv) > 1 else tempfile.mkdtemp(prefix="trend-map-"))
    where.mkdir(parents=True, exist_ok=True)
    print(f"The slopes differ from xarray's by {main(where):.0e}. The map is {where / 'trend_map.png'}.")
