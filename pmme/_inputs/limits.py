"""Detection limits, given as `limits=` or written in the readings, as in "<0.5"."""

from typing import Any

import numpy as np
import pandas as pd

from pmme._inputs.columns import Reader
from pmme._messages import is_number, name_rows
from pmme._types import FloatArray, IntArray

_SIGNED = r"^\s*([<>≤≥])=?\s*(\S+)\s*$"
_SIDES = {"<": -1, "≤": -1, ">": 1, "≥": 1}


def split_signs(column: pd.Series) -> tuple[pd.Series, IntArray]:
    """Take the signs off text such as "<0.5", and give -1 or 1 where there was one."""
    if column.dtype.kind in "biufMmc":
        return column, np.zeros(len(column), np.int8)
    sign, number = column.astype(str).str.extract(_SIGNED).to_numpy(object).T
    signed = pd.to_numeric(pd.Series(number), errors="coerce").notna().to_numpy()
    sides = np.where(signed, pd.Series(sign).map(_SIDES).to_numpy(float), 0).astype(np.int8)
    return pd.Series(np.where(signed, number, column.to_numpy(object)), name=column.name), sides


def read_limits(limits: Any, reader: Reader) -> list[FloatArray]:
    """Give the lower and the upper limit, each one value or a column, and infinite for none."""
    if limits is None:
        limits = None, None
    if isinstance(limits, np.ndarray) and limits.shape == (2,):
        limits = limits.tolist()
    if not isinstance(limits, list | tuple) or len(limits) != 2:
        raise ValueError(
            "`limits` must be (lower, upper), each None, a number, one for each row or a column "
            f"name, not {limits!r}. For a lower limit alone, give `limits=(0.5, None)`."
        )
    found = []
    for limit, none in zip(limits, (-np.inf, np.inf), strict=True):
        if limit is None or is_number(limit):
            values = np.array(none if limit is None else float(limit))
        else:
            column = reader.column("limits", limit)
            values = reader.numbers("limits", column.mask(column.isin([none])))
        found.append(np.where(np.isnan(values), none, values))
    if (crossed := found[0] >= found[1]).any():
        where = f" in {name_rows(reader.rows[crossed])}" if crossed.ndim else ""
        raise ValueError(f"`limits` is reversed or empty{where}. Give (lower, upper).")
    return found


def censor(
    values: FloatArray, sides: IntArray, limits: list[FloatArray]
) -> tuple[FloatArray, IntArray | None, dict[str, FloatArray]]:
    """Put readings at or beyond a limit at it, and mark their side. Give each row's limits too.

    A written limit stands for its row, and the commonest one for rows that have none.
    """
    if not sides.any() and all(np.isinf(limit).all() for limit in limits):
        return values, None, {}
    columns = {}
    for name, side, limit in zip(("lower", "upper"), (-1, 1), limits, strict=True):
        written, given = sides == side, np.reshape(limit, (-1, 1))
        beyond = (side * values >= side * given) & (sides == 0)
        values, sides = np.where(beyond, given, values), np.where(beyond, side, sides)
        if written.any():
            own = side * np.where(written, side * values, np.inf).min(axis=1)
            usual = np.where(np.isinf(limit), pd.Series(values[written]).mode()[0], limit)
            limit = np.where(np.isinf(own), usual, own)
        columns[name] = limit
    if (sides != 0).sum() == (~np.isnan(values)).sum():
        raise ValueError(
            "Every reading in `w` is at or beyond a limit. Check `limits` and its units."
        )
    return values, sides.astype(np.int8), columns
