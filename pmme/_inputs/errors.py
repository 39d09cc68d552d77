"""The error of each row's mean reading, worked out from the `error` argument."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import stats

from pmme._inputs.columns import Reader, describe
from pmme._inputs.laws import ErrorLaw, Normal, Shape, scipy_shape
from pmme._inputs.replicates import Evidence
from pmme._messages import is_number, name_rows
from pmme._types import FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class Errors:
    """`sd` is that of one reading, and `count` the readings a row; each is one value or a column.

    `bias` is the mean of the error, which only a SciPy law can have. `evidence` is what the sd was
    estimated from, if it was.
    """

    shape: Shape
    sd: FloatArray
    count: IntArray
    bias: float = 0.0
    evidence: Evidence | None = None

    @property
    def row_sd(self) -> FloatArray:
        return self.sd / np.sqrt(self.count)

    @property
    def log_sd_error(self) -> float:
        return self.evidence.log_sd_error if self.evidence else 0.0

    def take(self, rows: Any) -> "Errors":
        sd = self.sd[rows] if self.sd.ndim else self.sd
        count = self.count[rows] if self.count.ndim else self.count
        return replace(self, sd=sd, count=count)

    def cdf(self, u: FloatArray) -> FloatArray:
        """Give each row's distribution function, without the bias, at that row of `u`."""
        # An exact reading is the limit of a tiny sd. The floor is far above rounding error on the
        # unit scale, so a reading on the edge between two cells is shared by them at any scale.
        standard = (u.T / np.maximum(self.row_sd, 1e-9)).T
        return self._by_count("cdf", standard)

    def ppf(self, probability: FloatArray) -> FloatArray:
        """Give each row's quantile, without the bias, at that row of `probability`."""
        return (self._by_count("ppf", probability).T * self.row_sd).T

    def _by_count(self, method: str, values: FloatArray) -> FloatArray:
        if self.count.ndim == 0:
            return getattr(self.shape.mean_of(int(self.count)), method)(values)
        result = np.empty(values.shape)
        for count in np.unique(self.count):
            rows = self.count == count
            result[rows] = getattr(self.shape.mean_of(int(count)), method)(values[rows])
        return result


def read_error(error: Any, reader: Reader) -> Errors:
    """Resolve the law of one reading. A NaN sd stands for one that is still to be estimated."""
    one = np.array(1)
    if isinstance(getattr(error, "dist", None), stats.rv_continuous):
        if np.ndim(error.std()) or not 0 < error.std() < np.inf:
            raise ValueError(
                "`error` must be one SciPy distribution with a finite, positive sd. For heavy "
                "tails or one sd a row, use `pmme.StudentT(sd=..., nu=...)`."
            )
        shape = scipy_shape(error, error.dist.name)
        return Errors(shape, np.array(float(error.std())), one, float(error.mean()))

    if error is None or is_number(error) or isinstance(error, str) or np.ndim(error) == 1:
        if is_number(error) and not 0 <= error < np.inf:
            raise ValueError(f"`error` is an sd, so must be finite and not negative: {error!r}.")
        error = Normal(error)
    if not isinstance(error, ErrorLaw):
        raise TypeError(
            "`error` must be a law such as `pmme.Normal(sd=0.3)`, a frozen continuous SciPy "
            f"distribution such as `scipy.stats.norm(0, 0.3)`, or a number, not {error!r}."
        )
    if error.sd is None:
        sd = np.array(np.nan)
    elif isinstance(error.sd, str) or np.ndim(error.sd):
        column = reader.column("sd", error.sd)
        sd = reader.numbers("sd", column)
        if (sd < 0).any():
            raise ValueError(
                f"The error {describe('sd', column)} is negative in "
                f"{name_rows(reader.rows[sd < 0])}. Use 0 for an exact reading, or NaN to drop it."
            )
    else:
        sd = np.array(float(Normal(float(error.sd)).sd))
    return Errors(error._shape(), sd, one, evidence=getattr(error, "_evidence", None))


def collapse(values: Any) -> Any:
    """Keep one value for a column that has no other, since one error law allows binning."""
    return np.array(values.flat[0]) if np.ptp(values) == 0 else values
