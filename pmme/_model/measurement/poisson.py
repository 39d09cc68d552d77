"""A count of events, whose rate is X."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

from pmme._inputs.readings import Readings
from pmme._model.measurement.base import Measurement, check_size
from pmme._model.measurement.counts import CountLaw, Counts, read_counts
from pmme._types import FloatArray


@dataclass(frozen=True, eq=False)
class Poisson(CountLaw):
    """`w` is a count of events, and X is their rate.

    Parameters
    ----------
    exposure : float, array or str
        The time, area or population that the count is over: one number, one for each row, or a
        column name.
    """

    exposure: Any = 1

    _by_row = ("exposure",)

    def __post_init__(self) -> None:
        check_size("exposure", self.exposure, needed=True)

    def _measure(self, readings: Readings) -> Measurement:
        exposure = self._size("exposure", readings)
        return Rates(**read_counts("Poisson", readings, "exposure", exposure))


@dataclass(frozen=True, eq=False, kw_only=True)
class Rates(Counts):
    name = "Poisson"

    def x_range(self) -> tuple[float, float]:
        return 0.0, np.inf

    def variance(self, x: Any) -> Any:
        return x

    def integral(self, count: FloatArray, size: FloatArray, x: FloatArray) -> FloatArray:
        return special.gammainc(count + 1, size * x.clip(0)) / size

    def quantile(self, uniform: FloatArray, size: FloatArray, x: FloatArray) -> FloatArray:
        return stats.poisson.ppf(uniform, size * x.clip(0)).clip(0)
