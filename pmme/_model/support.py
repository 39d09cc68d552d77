"""The support of X: check the user's, find missing ends, and name readings it cannot explain."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pmme._inputs.codes import Ends
from pmme._inputs.observations import SKETCH_ROWS, Observations, check_enough, extreme_rows
from pmme._messages import is_number, name_rows, warn
from pmme._model.measurement.replicates import Replicates
from pmme._model.rough import variance_of_x
from pmme._splines.grid import Support
from pmme._types import BoolArray, FloatArray

#: A reading is wildly improbable if an error that reaches it from the support is rarer than this.
IMPROBABLE = 1e-10


def settle_support(data: Observations, support: Any) -> tuple[Observations, Support]:
    """Complete the support, and set aside the readings that are too far outside it."""
    given = check_ends(support)
    total, found = data.size, _complete(data, support)
    rows, values = _out_of_reach(data, found)
    new = len(rows)
    while new:
        _check_few(rows, values, found, given, total, data.missing)
        chunks = data.chunks and data.chunks.without(partial(_is_wild, support=found), new)
        data = data.without(_is_wild(data, found))
        data = replace(data, set_aside=len(rows), chunks=chunks)
        if data.source is None:
            break
        # Those rows had a say in the shifts and the error sd, and so may have hidden others.
        found = _complete(data, support)
        more, readings = _out_of_reach(data, found)
        rows, values, new = rows.append(more), np.append(values, readings), len(more)
    if len(rows):
        warn(
            f"{_too_far(rows, values, found)} The fit leaves out these {len(rows)} outlying "
            "reading(s). Correct or drop them if they are mistakes. If they are real, give a "
            "`support` that holds them, or take logs."
        )
    if data.measurement.shifts and data.measurement.sd.ndim == 0 and data.measurement.sd > 0:
        Replicates(data.measurement.readings, {}).warn_if_spread_grows()
    return replace(data, source=None), found


def _complete(data: Observations, support: Any) -> Support:
    lower, upper = check_ends(support)
    sketch = data.sketch()
    if np.ptp(data.w) <= 1e-13 * np.abs(data.w).max():
        raise ValueError(
            f"`w` is constant at {data.w[0]:g}, so it says nothing about X. Check the column."
        )
    _check_error_size(sketch, strict=lower is None or upper is None)

    w = sketch.w
    if data.size > SKETCH_ROWS:
        extremes = data.chunks.extremes if data.chunks else data.w[extreme_rows(data.w)]
        w = np.concatenate([w, np.setdiff1d(extremes, w)])
    w = np.sort(w) - data.measurement.bias
    sd = float(np.median(sketch.measurement.row_sd))
    found = Support(
        -_upper_end(-w[::-1], sd, data, -1) if lower is None else lower,
        _upper_end(w, sd, data, 1) if upper is None else upper,
    )
    if found.width <= 0:
        raise ValueError(
            f"`support` is {support!r}, but the readings in `w` run from {w[0]:g} to {w[-1]:g}, "
            "beyond its given end. Check that it is in the units of `w`."
        )
    return found


def check_ends(support: Any) -> Ends:
    ends = [None, None] if support is None else list(np.atleast_1d(np.array(support, object)))
    if len(ends) != 2 or not all(e is None or (is_number(e) and np.isfinite(e)) for e in ends):
        raise ValueError(
            f"`support` must be (lower, upper), each a finite number or None, not {support!r}."
        )
    lower, upper = (None if end is None else float(end) for end in ends)
    if lower is not None and upper is not None and lower >= upper:
        raise ValueError(
            f"`support` is reversed or empty: {support!r}. Give (lower, upper), the lower first."
        )
    return lower, upper


def _check_error_size(data: Observations, strict: bool) -> None:
    """Refuse an error that is larger than the spread it is part of.

    With a known support, an excess that chance explains is let through: X is merely hard to see.
    """
    variance, error = variance_of_x(data.measurement)
    sd = np.median(data.measurement.row_sd)
    if sd >= data.w.std(ddof=1) and (strict or variance < -4 * error):
        raise ValueError(
            f"The error sd, {sd:.3g}, is above the sd of `w`, {data.w.std(ddof=1):.3g}, which "
            "leaves no variance for X. Check that `error` is an sd, not a variance, and is in "
            "the units of `w`."
        )


def _upper_end(w: FloatArray, sd: float, data: Observations, sign: int) -> float:
    """Estimate where X ends from the sorted readings, passing over any that stand far apart."""
    tail = max(len(w) // 50, min(len(w) // 10, 5))
    bulk = max(w[-1 - tail] - w[tail], 4 * sd) or np.ptp(w)
    top = w[-1 - tail :]
    if (apart := np.flatnonzero(np.diff(top) > bulk)).size:
        w = w[: len(w) - tail + apart[0]]

    # Tweedie's formula: X lies below a reading by sd^2 times the slope of the log density of W.
    # A steep tail is mostly error, whereas a long one is mostly X. One sd is kept as a margin.
    last = w[-max(5, int(len(w) ** 0.4)) :]
    mean_excess = np.mean(last[1:] - last[0])
    inward = np.clip(sd**2 / mean_excess - sd, 0, 2 * sd) if mean_excess > 0 else 0.0
    # W is more spread out than X, so an end beyond nearly all of W is beyond nearly all of X.
    inward = min(inward, w[-1] - np.quantile(w, 0.998))

    # The end must still leave every reading in use a plausible error.
    readings = sign * data.measurement.estimate
    near = np.flatnonzero((readings > w[-1] - inward - 1e-9 * bulk) & (readings <= w[-1]))
    allowed = sign * data.measurement.take(near).error_quantile(0.5 + sign * 0.48)
    return float(np.max(readings[near] - allowed, initial=w[-1] - inward))


def _is_wild(data: Observations, support: Support) -> BoolArray:
    return data.measurement.reach(support) < IMPROBABLE


def _out_of_reach(data: Observations, support: Support) -> tuple[pd.Index, FloatArray]:
    def find(chunk: Observations) -> tuple[pd.Index, FloatArray]:
        wild = _is_wild(chunk, support)
        return chunk.rows[wild], chunk.w[wild]

    rows, values = zip(*data.chunks.map(find, data) if data.chunks else [find(data)], strict=True)
    return rows[0].append(list(rows[1:])), np.concatenate(values)


def _too_far(rows: pd.Index, values: FloatArray, support: Support) -> str:
    return (
        f"`w` is too far outside the support {support} for its error to explain in "
        f"{name_rows(rows)} (for example {values[0]:.6g})."
    )


def _check_few(
    rows: pd.Index, values: FloatArray, support: Support, given: Ends, total: int, missing: int
) -> None:
    """Refuse when so many rows are out of reach that the support or the error must be wrong."""
    beyond_given = np.where(values > support.upper, given[1] is not None, given[0] is not None)
    if beyond_given.sum() > max(5, total // 50) or len(rows) > total // 5:
        raise ValueError(
            f"{_too_far(rows, values, support)} Widen `support`, or check the units of `w` and "
            "`error`."
        )
    check_enough(total - len(rows), total + missing)
