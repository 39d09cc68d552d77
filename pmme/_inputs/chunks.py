"""Readings and responses in Dask collections, visited chunk by chunk and never gathered."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pmme._inputs.columns import Reader, check_finite, look_up
from pmme._inputs.errors import read_error
from pmme._inputs.observations import (
    SKETCH_ROWS,
    Observations,
    check_enough,
    extreme_rows,
    spread_rows,
    warn_missing,
)
from pmme._inputs.support import IMPROBABLE, Support, reach_probability
from pmme._types import FloatArray


def is_chunked(*sources: Any) -> bool:
    return any(type(source).__module__.split(".")[0] in ("dask", "dask_expr") for source in sources)


@dataclass(frozen=True, eq=False)
class Gone:
    """Stands for the chunks in a loaded fit, which has only their number of rows."""

    size: int

    def map(self, *_: Any) -> list[Any]:
        raise ValueError(
            "This fit was made from Dask data, which its file does not hold. Build the model "
            "again to refit it."
        )


@dataclass(frozen=True, eq=False)
class Chunks:
    """`blocks` has each chunk's first row number and its delayed columns.

    Rows with a missing value are passed over, and so are any out of reach of `support`.
    """

    blocks: list[tuple[int, list[Any]]]
    size: int
    extremes: FloatArray
    support: Support | None = None

    def map(self, function: Callable[[Observations], Any], like: Observations) -> list[Any]:
        """Apply a function to each chunk, as observations with the error law of `like`."""
        import dask

        errors, support = like.errors, self.support

        def visit(start: int, *columns: Any) -> Any:
            w, y, rows = _complete(start, *columns)
            chunk = Observations(w, errors, rows, y=y)
            if support is not None:
                chunk = chunk.take(reach_probability(chunk, support) >= IMPROBABLE)
            return function(chunk)

        task = dask.delayed(visit, pure=False)
        return list(dask.compute(*(task(start, *columns) for start, columns in self.blocks)))

    def out_of_reach(self, like: Observations, support: Support) -> tuple[Any, FloatArray]:
        def find(chunk: Observations) -> tuple[Any, FloatArray]:
            wild = reach_probability(chunk, support) < IMPROBABLE
            return chunk.rows[wild], chunk.w[wild]

        rows, values = map(np.concatenate, zip(*self.map(find, like), strict=True))
        return rows, values

    def within(self, support: Support, left_out: int) -> "Chunks":
        return replace(self, support=support, size=self.size - left_out)


def _complete(start: int, *columns: Any) -> tuple[FloatArray, Any, pd.Index]:
    """Check one chunk, and keep its complete rows."""
    rows = pd.RangeIndex(start, start + len(columns[0]))
    arrays = [np.asarray(column, dtype=float) for column in columns]
    for argument, values in zip(("`w`", "`y`"), arrays, strict=False):
        check_finite(argument, values, rows)
    kept = ~np.logical_or.reduce([np.isnan(values) for values in arrays])
    return arrays[0][kept], arrays[1][kept] if arrays[1:] else None, rows[kept]


def read_chunked(w: Any, y: Any, *, error: Any, data: Any, covariates: Any) -> Observations:
    """Take a sketch of the rows, from which the support, the knots and the bins are chosen."""
    import dask
    import dask.array as da

    per_row = isinstance(getattr(error, "sd", error), str) or np.ndim(getattr(error, "sd", error))
    replicated = isinstance(w, list | tuple) or getattr(w, "ndim", 1) != 1
    if covariates is not None or per_row or replicated:
        raise ValueError(
            "Dask data cannot be combined with `covariates`, replicate readings, or an error sd "
            "for each row. Call `.compute()` on the data first."
        )
    errors = read_error(error, Reader())
    if np.isnan(errors.sd):
        raise ValueError("Dask data need a known `error`, as in `error=pmme.Normal(sd=0.3)`.")

    arguments = {"w": w} if y is None else {"w": w, "y": y}
    columns = {k: look_up(k, v, data) if isinstance(v, str) else v for k, v in arguments.items()}
    names = [c.name if hasattr(c, "to_dask_array") else None for c in columns.values()]
    arrays = [_as_array(argument, column) for argument, column in columns.items()]
    if len({len(array) for array in arrays}) > 1:
        raise ValueError(
            f"`y` has {len(arrays[1])} rows but `w` has {len(arrays[0])}. Give equal lengths."
        )
    _check_same_index(*columns.values())
    arrays = da.core.unify_chunks(*(item for array in arrays for item in (array, "i")))[1]
    starts = np.cumsum([0, *arrays[0].chunks[0]]).tolist()
    delayed = zip(*(array.to_delayed() for array in arrays), strict=True)
    blocks = [(start, list(columns)) for start, columns in zip(starts, delayed, strict=False)]

    wanted, task = spread_rows(starts[-1], SKETCH_ROWS), dask.delayed(_sketch, pure=False)
    parts = dask.compute(
        *(
            task(wanted[(wanted >= start) & (wanted < end)], start, *columns)
            for (start, columns), end in zip(blocks, starts[1:], strict=True)
        )
    )
    sketch, rows, extremes, missing = map(np.concatenate, zip(*parts, strict=True))
    check_enough(len(sketch), starts[-1])
    if missing.size:
        warn_missing(missing, starts[-1], " or ".join(f"`{name}`" for name in arguments))
    return Observations(
        w=sketch[:, 0],
        errors=errors,
        rows=pd.Index(rows),
        w_name=str(names[0] or "W"),
        y=None if y is None else sketch[:, 1],
        y_name=str(names[-1] or "Y"),
        missing=len(missing),
        chunks=Chunks(blocks, starts[-1] - len(missing), extremes[extreme_rows(extremes)]),
    )


def _as_array(argument: str, column: Any) -> Any:
    import dask.array as da

    if getattr(column, "dtype", np.dtype(float)).kind not in "biuf" or np.ndim(column) != 1:
        raise ValueError(
            f"`{argument}` must be one numeric column. Convert it with `.astype(float)`."
        )
    if hasattr(column, "to_dask_array"):
        return column.astype(float).to_dask_array(lengths=True)
    array = da.asarray(column)
    return array[:].compute_chunk_sizes() if np.isnan(array.shape[0]) else array


def _check_same_index(*columns: Any) -> None:
    """Refuse to pair two Dask Series by position when their labels differ."""
    import dask

    if len(columns) < 2 or not all(hasattr(column, "to_dask_array") for column in columns):
        return
    first, second = (column.index.to_dask_array(lengths=True) for column in columns)
    if not dask.compute((first == second).all())[0]:
        raise ValueError(
            "`w` and `y` have different indexes, so their rows cannot be paired safely. Take "
            "both from one DataFrame."
        )


def _sketch(wanted: Any, start: int, *columns: Any) -> tuple[Any, ...]:
    w, y, rows = _complete(start, *columns)
    picked = rows.isin(wanted)
    values = np.column_stack([w[picked]] if y is None else [w[picked], y[picked]])
    missing = pd.RangeIndex(start, start + len(columns[0])).difference(rows)
    return values, rows[picked].to_numpy(), w[extreme_rows(w)], missing.to_numpy()
