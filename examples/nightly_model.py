"""Fit a partitioned folder of Parquet files, add a night in which a new depot opens, and predict.

Run it as `python examples/nightly_model.py`. It needs pyarrow.
"""

import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import parquet

import oocsolve

DELAYS = {"leeds": 4.0, "york": -2.0, "bath": 9.0}


def deliveries(rng, rows, depots):
    depot, km, parcels = rng.choice(depots, rows), rng.gamma(2, 8, rows), rng.integers(1, 30, rows)
    minutes = 12 + 1.8 * km + 0.5 * parcels + np.vectorize(DELAYS.get)(depot) + rng.normal(0, 5, rows)
    return pa.table({"order": np.arange(rows), "depot": depot, "km": km, "parcels": parcels, "minutes": minutes})


def with_indicators(table):
    depot = table["depot"].to_numpy()
    return np.column_stack([table["km"], table["parcels"], *(depot == name for name in DELAYS)])


def main(folder, small=False):
    """Return the relative error of the predictions, against NumPy's fit of all rows at once."""
    folder, rng, rows = Path(folder), np.random.default_rng(0), 1000 if small else 200_000
    data, state, nights = folder / "deliveries", folder / "model.npz", []

    def export(depots):
        nights.append(deliveries(rng, rows, depots))
        (partition := data / f"night={len(nights)}").mkdir(parents=True)
        parquet.write_table(nights[-1], partition / "part-0.parquet")

    def refit():
        # The same call serves every night, since files that the model holds already are passed over.
        return oocsolve.regress(data, "minutes", columns=["km", "parcels", "depot"], state=state, memory="64MB")

    for _ in range(3):
        export(["leeds", "york"])
    print(refit())

    export(["leeds", "york", "bath"])
    model = refit()
    print(f"\nThe fourth night added {model.added_rows:,} rows.\n{model}")

    tomorrow = deliveries(rng, rows, list(DELAYS)).drop_columns("minutes")
    parquet.write_table(tomorrow, folder / "tomorrow.parquet")
    oocsolve.Model.load(state).write_predictions(folder / "tomorrow.parquet", folder / "times.parquet", keep="order")

    everything = pa.concat_tables(nights)
    expected = with_indicators(tomorrow) @ np.linalg.lstsq(with_indicators(everything), everything["minutes"])[0]
    predicted = parquet.read_table(folder / "times.parquet")["predicted_minutes"].to_numpy()
    return float(np.linalg.norm(predicted - expected) / np.linalg.norm(expected))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        print(f"\nThe predictions differ from NumPy's by {main(temporary):.1e}.")
