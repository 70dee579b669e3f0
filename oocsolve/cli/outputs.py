"""The files that solve writes: all checked before the work, and written after it."""

import dataclasses
import json
import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from oocsolve.cli.request import Request
from oocsolve.core.matrix import OpenOptions
from oocsolve.core.options import SolveOptions
from oocsolve.driver.checkpoint import describe
from oocsolve.errors import InputError, OocsolveError
from oocsolve.methods import chosen_method
from oocsolve.result import Result, RidgePath
from oocsolve.storage.arrays.axes import Axis
from oocsolve.storage.opening.axes import trailing_axes
from oocsolve.storage.output import Destination, replace_atomically
from oocsolve.storage.output.cubes import save_cube
from oocsolve.storage.stores.address import redact
from oocsolve.version import __version__

_CLAIMS = "oocsolve-outputs.json"
# The fields of the result that are stored beside x.
_REPORTED = (
    "status",
    "converged",
    "message",
    "method",
    "residual_norm",
    "relative_residual",
    "error_estimate",
    "rank",
    "condition",
)


@dataclass(frozen=True)
class Outputs:
    """The checked destinations of x, the residuals and the plot. Each is None if it was not asked for."""

    x: Destination | None
    residuals: Destination | None
    plot: Path | None

    @classmethod
    def check(cls, request: Request, inputs: Iterable[Path]) -> "Outputs":
        """Check that each output can be written, and would replace none of the inputs.

        A run that resumes may replace what its earlier attempts wrote, since a kill can come at any time.
        """
        inputs, claims = tuple(inputs), _claims(request)
        x = residuals = plot = None

        def may_replace(name: object) -> bool:
            return request.overwrite or _absolute(name) in claims

        if request.output is not None:
            x = Destination.parse(request.output, overwrite=may_replace(request.output), inputs=inputs)
        if request.residuals is not None:
            overwrite = may_replace(request.residuals)
            residuals = Destination.parse(
                request.residuals, default_key="residuals", overwrite=overwrite, inputs=inputs
            )
        if x and residuals and _collide(x, residuals):
            raise InputError(f"x and the residuals would both go to {x}. Give each its own file, or its own ::KEY.")
        if request.plot is not None:
            from oocsolve.bench.plots import check_plot

            plot = check_plot(request.plot, overwrite=may_replace(request.plot), inputs=inputs)
        return cls(x, residuals, plot)

    def write(self, request: Request, options: SolveOptions, result: Result) -> bool:
        """Write x and the plot, where they are wanted. Returns whether x was written."""
        wanted = self.x is not None and (result.converged or request.keep_unconverged)
        if self.x is not None and wanted:
            x, attrs = result.x, _provenance(request, options, result)
            if axes := _trailing_axes(request, options, x.shape[1:]):
                save_cube(self.x, x.reshape(len(x), *(axis.length for axis in axes)), axes, attrs)
            else:
                self.x.save(x, attrs)
        if self.plot is not None:
            from oocsolve.bench.plots import plot_run

            plot_run(result, self.plot, redact(request.a or str(request.state)))
        return wanted


def claim_outputs(request: Request) -> None:
    """Note in the checkpoint folder that these outputs, now known to be free, are this run's."""
    if (folder := request.options["checkpoint"]) is not None:
        names = {_absolute(name) for name in (request.output, request.residuals, request.plot) if name is not None}
        with replace_atomically(folder / _CLAIMS) as temporary:
            temporary.write_text(json.dumps(sorted(names)))


def _trailing_axes(request: Request, options: SolveOptions, shape: tuple[int, ...]) -> tuple[Axis, ...]:
    """The trailing axes that x takes from b, or nothing if b is not a cube. `shape` is x's, without its first axis."""
    # x is worth saving even if b can no longer be opened.
    with suppress(OocsolveError):
        if shape and request.b is not None:
            storage_options = None if options.storage_options is None else dict(options.storage_options)
            axes = trailing_axes(request.b, OpenOptions(storage_options=storage_options))
            lengths = tuple(axis.length for axis in axes)
            if axes and shape in (lengths, (math.prod(lengths),)):
                return axes
    return tuple(map(Axis, shape)) if len(shape) > 1 else ()


def _collide(first: Destination, second: Destination) -> bool:
    """Whether writing one destination would replace the other."""
    whole_file = not first.has_keys or (first.suffix == ".zarr" and (first.bare or second.bare))
    return first.path == second.path and (whole_file or first.key == second.key)


def _claims(request: Request) -> list[str]:
    """The outputs that an earlier attempt noted in the checkpoint folder, if that holds a checkpoint."""
    with suppress(OSError, ValueError):
        if (folder := request.options["checkpoint"]) is not None and any(folder.glob("oocsolve-checkpoint-*.npz")):
            claims = json.loads((folder / _CLAIMS).read_text())
            return claims if isinstance(claims, list) else []
    return []


def _absolute(name: object) -> str:
    return str(Path(str(name)).absolute())


def _provenance(request: Request, options: SolveOptions, result: Result) -> dict[str, Any]:
    """The attributes that are stored beside x: its inputs, its options and how the solve ended."""
    report, table = result.to_dict(), request.table
    recorded = options.identity() | {"memory": options.memory, "max_passes": options.max_passes}
    recorded |= {"target": table.target or None, "intercept": table.intercept, "drop_missing": table.drop_missing}
    recorded |= {"method": describe(chosen_method(options.method) or "auto"), "x0": options.x0 and redact(options.x0)}
    recorded |= {"ridge": "auto"} if request.chooses_ridge else {}
    named = {"weights": options.weights, "penalty": options.penalty, "lower": request.lower, "upper": request.upper}
    recorded |= {name: text and redact(text) for name, text in named.items()}
    return {
        "oocsolve_version": __version__,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "input_A": request.a and redact(request.a),
        "input_b": request.b and redact(request.b),
        "input_state": request.state and str(request.state),
        "shape_of_A": "{}x{}".format(*result.shape),
        "options": json.dumps(recorded),
        **{name: report[name] for name in _REPORTED},
        **({"best_ridge": report["best_ridge"]} if isinstance(result, RidgePath) else {}),
        "warnings": list(result.warnings) or None,
        "column_names": result.column_names and list(result.column_names),
        "target_names": [name for names in table.target for name in names.split(",")] or None,
        **{f"io_{name}": value for name, value in dataclasses.asdict(result.io).items()},
    }
