"""The checked data of one model, in the user's units."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pmme._inputs.codes import Ends, find_codes, warn_codes
from pmme._inputs.columns import Reader, describe
from pmme._inputs.covariates import Coding, check_rank, choose_coding, is_categorical
from pmme._inputs.limits import censor, read_limits, split_signs
from pmme._inputs.readings import MAX_REPLICATES, Readings, warn_if_unlike
from pmme._inputs.responses import read_response
from pmme._messages import name_rows, warn
from pmme._types import FloatArray, IntArray

MIN_ROWS = 10
SKETCH_ROWS = 20_000
EXTREME_ROWS = 20


@dataclass(frozen=True, eq=False)
class Observations:
    """`measurement` has the readings with their law, and `rows` the user's labels for the rows.

    `law` makes a measurement from `Readings`. Those are kept as `source` if it needs all of them.
    For chunked data only a sketch of the rows is held, and `chunks` reaches all of them.
    `y_event` is the level that a `y` of 1 stands for, if the response was given as labels.
    """

    measurement: Any
    rows: pd.Index
    w_name: str = "W"
    y: FloatArray | None = None
    y_name: str = "Y"
    covariates: FloatArray | None = None
    coding: Coding | None = None
    missing: int = 0
    set_aside: int = 0
    chunks: Any = None
    y_event: str | None = None
    law: Any = None
    source: Readings | None = None

    @property
    def w(self) -> FloatArray:
        return self.measurement.w

    @property
    def size(self) -> int:
        return self.chunks.size if self.chunks else len(self.rows)

    def take(self, rows: Any) -> "Observations":
        return replace(
            self,
            measurement=self.measurement.take(rows),
            source=None,
            rows=self.rows[rows],
            y=None if self.y is None else self.y[rows],
            covariates=None if self.covariates is None else self.covariates[rows],
        )

    def without(self, unwanted: Any) -> "Observations":
        """Leave rows out, and estimate again whatever they had a say in."""
        data = self.take(~unwanted)
        if data.covariates is not None and data.coding:
            coding, matrix = data.coding.drop_unused(data.covariates)
            check_rank(matrix, coding.labels)
            data = replace(data, covariates=matrix, coding=coding)
        if self.source is None:
            return data
        source = self.source.take(~unwanted)
        return replace(data, measurement=self.law._measure(source), source=source)

    def sketch(self, size: int = SKETCH_ROWS) -> "Observations":
        """Keep enough rows to set scales and draw plots from."""
        return self.take(spread_rows(len(self.rows), size)) if len(self.rows) > size else self


def spread_rows(total: int, size: int) -> IntArray:
    """Pick rows evenly, in steps of the golden ratio so as not to follow a cycle in the data."""
    if total <= size:
        return np.arange(total)
    rows = np.sort((np.arange(size) * (5**0.5 - 1) / 2 % 1 * total).astype(int))
    return rows[np.diff(rows, prepend=-1) > 0]


def extreme_rows(w: FloatArray) -> IntArray:
    if len(w) <= 2 * EXTREME_ROWS:
        return np.arange(len(w))
    order = np.argpartition(w, [EXTREME_ROWS, -EXTREME_ROWS])
    return np.concatenate([order[:EXTREME_ROWS], order[-EXTREME_ROWS:]])


def read_observations(
    w: Any,
    y: Any = None,
    *,
    law: Any,
    columns: dict[str, Any] | None = None,
    data: Any = None,
    covariates: Any = None,
    exact: Any = None,
    limits: Any = None,
    binary: bool = False,
    ends: Ends = (None, None),
) -> Observations:
    """Check the user's arguments, and drop the rows that have a missing value.

    `columns` are the law's arguments that have a value for each row. A `binary` response may be
    given as labels. `ends` are those of the user's support.
    """
    reader = Reader(data)
    w_columns = reader.columns("w", w)
    if len(w_columns) > MAX_REPLICATES:
        raise ValueError(
            f"`w` has {len(w_columns)} replicate columns, and the limit is {MAX_REPLICATES}. It "
            "needs a row for each subject: transpose it if it is the other way round."
        )
    y_column = None if y is None else reader.column("y", y)
    z_columns = [] if covariates is None else reader.columns("covariates", covariates)
    extras = {n: reader.numbers(n, reader.column(n, v)) for n, v in (columns or {}).items()}
    readings, censored, known = _read_readings(w_columns, limits, reader, ends)
    if exact is not None:
        known["exact"] = reader.numbers("exact", reader.column("exact", exact))
    response = event = None
    if y_column is not None:
        y_column, event = read_response(y_column, reader, binary)
        (response,) = read_numbers("y", [y_column], reader)
    z_columns = [
        column
        if is_categorical(column)
        else pd.Series(read_numbers("covariates", [column], reader)[0], name=column.name)
        for column in z_columns
    ]

    gaps = {"`w`": np.isnan(readings).all(axis=1)}
    if response is not None:
        gaps["`y`"] = np.isnan(response)
    gaps |= {f"the error `{name}`": np.isnan(values) for name, values in extras.items()}
    if z_columns:
        gaps["`covariates`"] = np.logical_or.reduce([c.isna().to_numpy() for c in z_columns])
    missing = np.logical_or.reduce(list(gaps.values()))
    check_enough(int((~missing).sum()), len(missing))
    kept = ~missing if missing.any() else slice(None)

    coding = matrix = None
    if z_columns:
        coding = choose_coding(z_columns, kept)
        matrix = coding.encode([column.where(~missing) for column in z_columns], reader)[kept]
        check_enough(len(matrix) - matrix.shape[1], len(missing), "more than the covariates")
        check_rank(matrix, coding.labels)

    names = [str(c.name or f"reading {k + 1}") for k, c in enumerate(w_columns)]
    if len(set(names)) < len(names):
        names = [f"{name} ({k + 1})" for k, name in enumerate(names)]
    warn_if_unlike(list(readings.T), names)
    source = Readings(readings, names, reader.rows, extras | known, censored).take(kept)
    if exact is not None and np.isnan(source.columns["exact"]).all():
        raise ValueError("`exact` has no value in any complete row. Give some, or leave it out.")
    measurement = law._measure(source)
    if missing.any():
        culprits = " or ".join(name for name, gap in gaps.items() if gap.any())
        warn_missing(reader.rows[missing], len(missing), culprits)
    return Observations(
        measurement,
        source.rows,
        w_name=_join(names) if w_columns[0].name else "W",
        y=None if response is None else response[kept],
        y_name="Y" if y_column is None else str(y_column.name or "Y"),
        covariates=matrix,
        coding=coding,
        missing=int(missing.sum()),
        y_event=event,
        law=law,
        source=source if names[1:] else None,
    )


def _read_readings(
    columns: list[pd.Series], limits: Any, reader: Reader, ends: Ends
) -> tuple[FloatArray, IntArray | None, dict[str, FloatArray]]:
    """Give the readings, their sides of any limits, and those limits. A limit is not a code."""
    numbers, sides = zip(*map(split_signs, columns), strict=True)
    arrays = [reader.numbers("w", column) for column in numbers]
    values = np.column_stack(arrays) if arrays[1:] else arrays[0][:, None]
    values, censored, known = censor(values, np.transpose(sides), read_limits(limits, reader))
    free = values if censored is None else np.where(censored, np.nan, values)
    _drop_codes("w", columns, list(free.T), reader, ends)
    return free if censored is None else np.where(censored, values, free), censored, known


def read_numbers(
    argument: str, columns: list[pd.Series], reader: Reader, ends: Ends | None = None
) -> list[FloatArray]:
    """Read columns of one quantity, with NaN for codes for missing. Only readings have `ends`."""
    arrays = [reader.numbers(argument, column) for column in columns]
    _drop_codes(argument, columns, arrays, reader, ends)
    return arrays


def _drop_codes(
    argument: str,
    columns: list[pd.Series],
    arrays: list[FloatArray],
    reader: Reader,
    ends: Ends | None,
) -> None:
    rows = spread_rows(len(arrays[0]), SKETCH_ROWS // len(arrays))
    codes = find_codes(np.column_stack([values[rows] for values in arrays]), ends)
    for column, values in zip(columns, arrays, strict=True):
        if (coded := np.isin(values, codes)).any():
            warn_codes(describe(argument, column), values[coded], reader.rows[coded], ends)
            values[coded] = np.nan


def _join(names: list[str]) -> str:
    return ", ".join(names) if len(names) <= 3 else f"{names[0]}, ..., {names[-1]}"


def check_enough(complete: int, total: int, beyond: str = "") -> None:
    if complete < MIN_ROWS:
        raise ValueError(
            f"Too few rows: a fit needs at least {MIN_ROWS} complete rows{beyond and ' ' + beyond}"
            f", and there are {max(complete, 0)}, of {total} given. Check for missing values, and "
            "that `w` has a row for each subject."
        )


def warn_missing(rows: Any, total: int, culprits: str) -> None:
    warn(f"Dropped {len(rows)} of {total} rows where {culprits} is missing: {name_rows(rows)}.")
