"""Measurements in which every reading counts on its own, as the interval that it is known to be in.

That is a narrow bin, the range that rounds to it, or all that lies beyond a detection limit.
"""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import integrate, special

from pmme._inputs.readings import Readings
from pmme._model.measurement.base import KERNEL_FLOOR, Kernel, Measurement
from pmme._numerics.groups import group_rows
from pmme._splines.grid import Grid, Support
from pmme._types import FloatArray, IntArray

#: The widest bin that costs a small sample nothing, in sds. It holds 0.5% of their variance.
_FINE_STEP = 0.25
#: Rounding is modelled from this many sds up, where it adds 3% to the variance.
_COARSE_ROUNDING = 0.6
_REACH_CELLS = 64


@dataclass(frozen=True, eq=False, kw_only=True)
class ByReading(Measurement):
    """`censored` is -1 or 1 where a reading is only a limit that it lies below or above.

    `lower` and `upper` are the limits that new readings would meet, and `rounding` the step that
    they would be rounded to. `scale` multiplies each row's error. Once coarsened, `readings` and
    `tops` have the ends of the intervals.
    """

    censored: IntArray | None = None
    lower: FloatArray = field(default_factory=lambda: np.array(-np.inf))
    upper: FloatArray = field(default_factory=lambda: np.array(np.inf))
    rounding: float = 0.0
    scale: FloatArray = field(default_factory=lambda: np.array(1.0))
    tops: FloatArray | None = None

    by_row = (*Measurement.by_row, "censored", "lower", "upper", "scale", "tops")

    @abstractmethod
    def spread(self, x: FloatArray) -> FloatArray:
        """Give the sd of one reading at the true x, for a `scale` of 1."""

    def cdf(self, w: FloatArray, grid: Grid, scale: FloatArray) -> FloatArray:
        """Give P(a reading <= w | cell), for columns of w and of `scale`, if there is no `law`."""
        raise NotImplementedError

    def sd_at(self, x: FloatArray) -> FloatArray:
        return np.median(self.scale) * self.spread(x)

    @property
    def explains_ties(self) -> bool:
        return bool(self.rounding) or self.censored is not None

    def scaled(self, factor: float) -> Self:
        return replace(self, scale=np.asarray(self.scale * factor))

    def describe(self) -> dict[str, tuple[float, str]]:
        rows = super().describe()
        if self.rounding:
            rows["rounding"] = self.rounding, "the readings are rounded to this step"
        if self.censored is not None:
            rows["readings at a limit"] = (
                int(np.count_nonzero(self.censored)),
                "known only to lie there",
            )
        return rows

    @cached_property
    def filled(self) -> FloatArray:
        """The readings, with those at a limit spread beyond it as a normal's tail would be."""
        values, present = self.readings.copy(), ~np.isnan(self.readings)
        for side in (-1, 1) if self.censored is not None else ():
            beyond, rest = (
                np.asarray(self.censored == side),
                side * values[present & (self.censored != side)],
            )
            if (share := beyond.sum() / present.sum()) and len(rest) > 1:
                start = special.ndtri(1 - share)
                sd = np.ptp(np.quantile(rest, [0.5, 1])) / (start - special.ndtri((1 - share) / 2))
                evenly = (np.arange(beyond.sum()) * (5**0.5 - 1) / 2 + 0.5) % 1
                values[beyond] += side * sd * (special.ndtri(1 - share * evenly) - start)
        return values

    @cached_property
    def unpinned(self) -> FloatArray:
        return np.nanmean(self.filled, axis=1)

    @cached_property
    def reading_sd(self) -> FloatArray:
        one = np.hypot(self.scale * self.spread(self.unpinned), self.rounding / 12**0.5)
        return one / np.sqrt(self.counts)

    def extents(self) -> tuple[FloatArray, FloatArray]:
        return self.pin(self.unpinned - self.rounding / 2), self.pin(
            self.unpinned + self.rounding / 2
        )

    def reach(self, support: Support) -> FloatArray:
        """A row is judged by its least likely reading, from the cell that suits that best."""
        grid, chance = Grid(support, _REACH_CELLS), np.ones(len(self.readings))
        for side, end in (-1, support.lower), (1, support.upper):
            beyond = side * (self.readings - end) > 0
            if self.censored is not None:
                beyond &= self.censored != -side
            rows, columns = np.nonzero(beyond)
            w = self.readings[rows, columns, None] - side * self.rounding / 2
            below = self.cdf(w, grid, np.broadcast_to(self.scale, len(chance))[rows, None])
            np.minimum.at(chance, rows, (below if side < 0 else 1 - below).max(axis=1))
        return self.pin(chance, np.abs(support.to_unit(self.estimate) - 0.5) < 0.5 + 1e-12)

    def coarsened(self, grid: Grid, step: float) -> Self:
        if self.rounding:
            bottoms, tops = (self.readings + side * self.rounding / 2 for side in (-1, 1))
        else:
            bottoms, tops = self._bins(grid, step or _FINE_STEP)
        if self.censored is not None:
            bottoms = np.select(
                [self.censored < 0, self.censored > 0], [-np.inf, self.readings], bottoms
            )
            tops = np.select([self.censored > 0, self.censored < 0], [np.inf, self.readings], tops)
            if self.rounding:
                # A value is rounded before it is compared with the limit.
                bottoms = bottoms - (self.censored > 0) * self.rounding / 2
                tops = tops + (self.censored < 0) * self.rounding / 2
        # A missing reading could be anything, and the order of a row's readings does not matter.
        missing = np.isnan(self.readings)
        bottoms, tops = np.where(missing, -np.inf, bottoms), np.where(missing, np.inf, tops)
        order = np.argsort(bottoms, axis=1, kind="stable")
        bottoms, tops = (np.take_along_axis(ends, order, 1) for ends in (bottoms, tops))
        plain = {
            "precision": None,
            "censored": None,
            "lower": np.array(-np.inf),
            "upper": np.array(np.inf),
        }
        return replace(self, readings=bottoms, tops=tops, **plain)  # type: ignore[arg-type]

    def _bins(self, grid: Grid, step: float) -> tuple[FloatArray, FloatArray]:
        """Bin evenly on the scale where the error has one size, so bins follow its local sd."""
        sd = np.maximum(
            np.median(self.scale) * self.spread(grid.edges), np.gradient(grid.edges) / 2
        )
        even = integrate.cumulative_trapezoid(1 / sd, grid.edges, initial=0)

        def carry(values: FloatArray, source: FloatArray, target: FloatArray, slopes: Any) -> Any:
            beyond = values - np.clip(values, source[0], source[-1])
            return np.interp(values, source, target) + beyond * np.where(beyond < 0, *slopes)

        typical = max(float(np.median(self.scale)), np.finfo(float).tiny)
        width = step * np.reshape(np.clip(self.scale / typical, 0.1, 10), (-1, 1))
        bins = np.floor(carry(self.readings, grid.edges, even, 1 / sd[[0, -1]]) / width)
        bottoms, tops = (carry((bins + k) * width, even, grid.edges, sd[[0, -1]]) for k in (0, 1))
        return bottoms, tops

    def intervals(self) -> tuple[FloatArray, FloatArray, FloatArray, IntArray]:
        """Give the distinct bottoms, tops and scales, and which of them each reading has."""
        assert self.tops is not None
        scales = np.broadcast_to(np.reshape(self.scale, (-1, 1)), self.tops.shape)
        columns = [values.ravel() for values in (self.readings, self.tops, scales)]
        index, example = group_rows(columns)
        bottoms, tops, scales = (values[example] for values in columns)
        return bottoms, tops, scales, index.reshape(self.tops.shape)

    def log_widths(self) -> FloatArray:
        """A bin's probability over its width is a density. Other intervals stay probabilities."""
        assert self.tops is not None
        widths = self.tops - self.readings
        return np.log(np.where(np.isfinite(widths), widths, 1)).sum(axis=1)

    def kernel(self, grid: Grid) -> Kernel:
        bottoms, tops, scales, index = self.intervals()
        above, below = (self.cdf(ends[:, None], grid, scales[:, None]) for ends in (tops, bottoms))
        table = np.log(np.maximum(above - below, KERNEL_FLOOR))
        logs = np.zeros((len(index), grid.size))
        for column in index.T:
            logs += table[column]
        top = logs.max(axis=1)
        return Kernel(
            np.maximum(np.exp(logs - top[:, None]), KERNEL_FLOOR), top - self.log_widths()
        )

    def recorded(self, values: FloatArray) -> Self:
        """Give these rows with new readings, rounded and cut off as the real ones were."""
        values = values + 0 * self.readings
        if self.rounding:
            values = (
                self.readings + np.round((values - self.readings) / self.rounding) * self.rounding
            )
        if self.censored is None:
            return replace(self, readings=values)
        lower, upper = (
            self.aligned(np.reshape(limit, (-1, 1))) for limit in (self.lower, self.upper)
        )
        censored = (values >= upper).astype(np.int8) - (values <= lower)
        return replace(self, readings=np.clip(values, lower, upper), censored=censored)

    def aligned(self, values: FloatArray) -> FloatArray:
        """Take each column's shift out of values that are as the user gave them."""
        return values - (list(self.shifts.values()) or 0.0)


def censoring(readings: Readings) -> dict[str, Any]:
    """Give the fields that `exact=` and `limits=` set."""
    names = ("exact", "lower", "upper")
    return {"censored": readings.censored} | {
        n: readings.columns[n] for n in names if n in readings.columns
    }


def find_rounding(readings: Readings, sd: float) -> float:
    """Give the step that the readings are rounded to, or 0 if it is small beside `sd`."""
    values = readings.uncensored[:: 1 + readings.values.size // 20_000]
    values = values[~np.isnan(values)]
    distinct, counts = np.unique(values, return_counts=True)
    if sd == 0 or not 2 <= len(distinct) <= len(values) / 2:
        return 0.0
    # An error thins the ends out, so single readings that stop dead at both were not rounded.
    if readings.values.shape[1] == 1 and counts[[0, -1]].min() > 0.75 * counts.mean():
        return 0.0
    step = float(np.diff(distinct).min())
    steps = (distinct - distinct[0]) / step
    on_lattice = np.abs(steps - np.round(steps)).max() < 0.01
    return step if on_lattice and step > _COARSE_ROUNDING * sd else 0.0


def over_cell(sd: FloatArray, width: FloatArray) -> FloatArray:
    """Give the sd that stands for an error integrated over a cell.

    The cell's centre serves for a large error. A small one is left with the cell's own spread.
    """
    return (sd**4 + (width**2 / 12) ** 2) ** 0.25
