"""A count of successes, whose probability is X."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

from pmme._inputs.readings import Readings
from pmme._model.measurement.base import Measurement, check_size
from pmme._model.measurement.counts import CountLaw, Counts, read_counts
from pmme._types import FloatArray


@dataclass(frozen=True, eq=False)
class Binomial(CountLaw):
    """`w` is a count of successes, and X is their probability.

    Parameters
    ----------
    trials : int, array or str
        The number of trials: one number, one for each row, or a column name.
    """

    trials: Any

    _by_row = ("trials",)

    def __post_init__(self) -> None:
        check_size("trials", self.trials, needed=True)

    def _measure(self, readings: Readings) -> Measurement:
        trials = self._size("trials", readings)
        whole = np.broadcast_to(trials == np.round(trials), len(readings.rows))
        readings.require("`trials`", whole, "is not a whole number", "Correct it.")
        shares = Shares(**read_counts("Binomial", readings, "trials", trials))
        within = ~(shares.readings > 1).any(axis=1)
        readings.require("`w`", within, "is above `trials`", "Check that they are not swapped.")
        return shares


@dataclass(frozen=True, eq=False, kw_only=True)
class Shares(Counts):
    name = "binomial"

    def x_range(self) -> tuple[float, float]:
        return 0.0, 1.0

    def variance(self, x: Any) -> Any:
        return x * (1 - x)

    def integral(self, count: FloatArray, size: FloatArray, x: FloatArray) -> FloatArray:
        return special.betainc(count + 1, size - count + 1, x.clip(0, 1)) / (size + 1)

    def quantile(self, uniform: FloatArray, size: FloatArray, x: FloatArray) -> FloatArray:
        return stats.binom.ppf(uniform, size, x.clip(0, 1)).clip(0)
