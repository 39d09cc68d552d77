"""What repeated readings, or a reference instrument, say about the error."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import stats

from pmme._messages import warn
from pmme._types import FloatArray, IntArray

MIN_DOF = 5


class Evidence(NamedTuple):
    """Each row's sum of squared errors, and the error variances it is expected to hold."""

    squares: FloatArray
    dof: FloatArray

    @property
    def sd(self) -> float:
        return float(np.sqrt(self.squares.sum() / self.dof.sum()))

    @property
    def log_sd_error(self) -> float:
        """The standard error of log sd: a sandwich, but never below the value for one row."""
        if self.sd == 0:
            return 0.0
        residuals = self.squares / self.sd**2 - self.dof
        return float(np.sqrt(np.maximum(residuals @ residuals, 2.0)) / self.dof.sum() / 2)

    def resample(self, rng: np.random.Generator) -> float:
        """Estimate the sd anew from resampled rows, and give its ratio to the first estimate."""
        rows = rng.integers(len(self.dof), size=len(self.dof))
        return Evidence(self.squares[rows], self.dof[rows]).sd / self.sd if self.sd else 1.0


@dataclass(frozen=True, eq=False)
class Replicates:
    """Readings with each column's shift taken out, NaN where one is missing."""

    readings: FloatArray
    shifts: dict[str, float]
    shifts_fitted: int = 0

    @classmethod
    def align(cls, readings: FloatArray, names: list[str]) -> "Replicates":
        """Fit a level for each row and a shift for each column by least squares.

        The shifts average to 0 over all readings, so no column is taken for the unbiased one.
        """
        if readings.shape[1] == 1:
            return cls(readings, {})
        present = ~np.isnan(readings)
        within = np.nansum(readings - np.nanmean(readings, axis=1, keepdims=True), axis=0)
        totals = present.sum(axis=0)
        overlap = np.diag(totals) - (present / present.sum(axis=1, keepdims=True)).T @ present
        shifts, _, rank, _ = np.linalg.lstsq(overlap, within, rcond=1e-10)
        shifts -= np.average(shifts, weights=totals)
        return cls(readings - shifts, dict(zip(names, shifts.tolist(), strict=True)), int(rank))

    @property
    def counts(self) -> IntArray:
        return (~np.isnan(self.readings)).sum(axis=1)

    def spread(self) -> tuple[FloatArray, FloatArray]:
        """Give the mean and the sd of each row that has two readings or more."""
        repeated = self.readings[self.counts > 1]
        return np.nanmean(repeated, axis=1), np.nanstd(repeated, axis=1, ddof=1)

    def evidence(self) -> Evidence:
        dof = self.counts[self.counts > 1] - 1.0
        left = dof.sum() - self.shifts_fitted
        if left < MIN_DOF:
            raise ValueError(
                f"Only {len(dof)} row(s) of `w` have replicate readings, too few to estimate the "
                "error sd. Give it, as in `error=pmme.Normal(sd=0.3)`."
            )
        return Evidence(self.spread()[1] ** 2 * dof, dof * left / dof.sum())

    def warn_if_spread_grows(self) -> None:
        level, spread = self.spread()
        if len(level) < 30 or np.ptp(spread) == 0 or np.ptp(level) == 0:
            return
        low, _, high = (part.mean() for part in np.array_split(spread[np.argsort(level)], 3))
        if high > 1.3 * low and stats.spearmanr(level, spread, alternative="greater").pvalue < 1e-3:
            warn(
                f"The spread of the replicates in `w` grows with their level, from {low:.3g} in "
                f"the lowest third of the rows to {high:.3g} in the highest, but the model gives "
                "every level the same error. Take logs of the readings, and look at "
                "`model.plot_error()`."
            )
