"""What repeated readings, or a reference instrument, say about the error."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import stats

from pmme._messages import warn
from pmme._types import FloatArray, IntArray

MAX_REPLICATES = 1000
MIN_DOF = 5

#: Columns are unlike if one has this many times the spread of another. Pounds and kilograms give
#: 2.2, whereas real replicates, even from different stations, stay under 1.3.
UNLIKE_SPREAD = 1.5
#: Or if their medians are this many sds apart, so that their ranges hardly overlap.
UNLIKE_LEVEL = 2.0
#: Either must also be beyond chance at this level, which allows for many columns.
UNLIKE_CHANCE = 1e-4
#: Enough pairs to settle both, and so all that are looked at.
UNLIKE_PAIRS = 5000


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
    """Readings with each column's shift taken out, NaN where one is missing.

    `gave_sd` says that the error sd was estimated from them.
    """

    readings: FloatArray
    shifts: dict[str, float]
    shifts_fitted: int
    gave_sd: bool = False

    @classmethod
    def align(cls, readings: FloatArray, names: list[str]) -> "Replicates":
        """Fit a level for each row and a shift for each column by least squares.

        The shifts average to 0 over all readings, so no column is taken for the unbiased one.
        """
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

    @property
    def means(self) -> FloatArray:
        return np.nanmean(self.readings, axis=1)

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


def warn_if_unlike(readings: list[FloatArray], names: list[str]) -> None:
    """Compare each column with the fullest one, in ways that skew and gross errors do not upset."""
    if len(readings) < 2:
        return
    fullest = int(np.argmin([np.isnan(column).sum() for column in readings]))
    for other, column in enumerate(readings):
        both = np.flatnonzero(~np.isnan(column) & ~np.isnan(readings[fullest]))
        if other == fullest or not len(both):
            continue
        both = both[:: -(-len(both) // UNLIKE_PAIRS)]
        pair = np.array([readings[fullest][both], column[both]])
        low, middle, high = np.quantile(pair, [0.1, 0.5, 0.9], axis=1)
        sds = (high - low) / (2 * stats.norm.ppf(0.9))
        stretched = sds.max() > UNLIKE_SPREAD * sds.min()
        apart = np.ptp(middle) > UNLIKE_LEVEL * sds.mean()
        if (stretched and _one_exceeds(np.abs(pair - middle[:, None]))) or (
            apart and _one_exceeds(pair)
        ):
            first, second = (
                f"{names[k]!r} runs from {low[at]:.4g} to {high[at]:.4g}"
                for at, k in enumerate((fullest, other))
            )
            warn(
                "The columns of `w` do not look like readings of one thing in one unit: in the "
                f"middle 80% of the rows, {first}, but {second}. A list of columns means "
                "replicates, which are averaged. Convert them to one unit, or give other "
                "variables as `covariates`."
            )
            return


def _one_exceeds(pair: FloatArray) -> bool:
    """Test by signs whether one of two paired samples tends to be the larger."""
    above, below = (pair[0] > pair[1]).sum(), (pair[0] < pair[1]).sum()
    return bool(2 * stats.binom.cdf(min(above, below), above + below, 0.5) < UNLIKE_CHANCE)
