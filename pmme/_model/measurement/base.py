"""What the rest of the package may ask of a measurement."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy import special

from pmme._inputs.readings import Readings
from pmme._model.factor import Factor
from pmme._model.measurement.replicates import Evidence
from pmme._splines.grid import Grid, Support
from pmme._types import FloatArray, IntArray

#: No reading is ever quite impossible, so that a log-likelihood is always finite.
KERNEL_FLOOR = 1e-30


class Kernel(NamedTuple):
    """P(readings | cell) in the user's units is `values`, rows by cells, times e^`log_scale`."""

    values: FloatArray
    log_scale: FloatArray


@dataclass(frozen=True, eq=False, kw_only=True)
class Measurement(ABC):
    """The rows' readings, with their law given X, in the user's units.

    A kind needs `name`, `row_sd`, `kernel`, `sd_at` and `draw`. Its fields are what is saved.
    """

    #: Rows by replicates, with NaN where one is missing and each column's shift taken out.
    readings: FloatArray
    shifts: dict[str, float] = field(default_factory=dict)
    #: What the size of the error was estimated from, if that was done ahead of the fit.
    evidence: Evidence | None = None

    #: The fields that may have a value for each row.
    by_row: ClassVar[tuple[str, ...]] = ("readings",)

    @property
    @abstractmethod
    def name(self) -> str: ...

    @property
    @abstractmethod
    def row_sd(self) -> FloatArray:
        """Roughly the sd of `estimate` given X: one value, or one for each row."""

    @abstractmethod
    def kernel(self, grid: Grid) -> Kernel:
        """Give the probability of each row's readings, when X is uniform on each cell."""

    @abstractmethod
    def sd_at(self, x: FloatArray) -> FloatArray:
        """Give the sd of one reading at the true x, for a typical row."""

    @abstractmethod
    def draw(self, x: FloatArray, uniform: FloatArray) -> Self:
        """Give these rows with new readings of `x`, by inverting `uniform`, one value a reading."""

    @property
    def law(self) -> Factor | None:
        """The part of the probability that has parameters to be fitted, beside `kernel`."""
        return None

    def entries(self) -> tuple[dict[str, FloatArray], IntArray] | None:
        """Give the distinct data that `law` takes, and for each row which of them it has."""
        return None

    def constants(self, grid: Grid) -> dict[str, FloatArray]:
        """Give the local parameters of `law` that are not fitted."""
        return {}

    @cached_property
    def w(self) -> FloatArray:
        """One number for each row, to show and to report."""
        one = self.readings.shape[1] == 1
        return self.readings[:, 0] if one else np.nanmean(self.readings, axis=1)

    @property
    def estimate(self) -> FloatArray:
        """A rough, unbiased value of each row's X. It sets scales, and enters no likelihood."""
        return self.w

    @property
    def log_sd_error(self) -> float:
        return self.evidence.log_sd_error if self.evidence else 0.0

    def scaled(self, factor: float) -> Self:
        """Multiply the size of the error, if it is one that has `evidence`."""
        return self

    def coarsened(self, grid: Grid, step: float) -> Self:
        """Round to bins of about `step` sds, so that rows merge. `kernel` allows for the rounding.

        With a step of 0, round no more than the kind itself needs to.
        """
        return self

    def even_readings(self, grid: Grid) -> Self | None:
        """Give evenly spaced readings that span all likely ones, if all rows have one such law."""
        return None

    def reach(self, support: Support) -> FloatArray:
        """Give the chance of an error large enough to carry X from the support to each row."""
        gap = self.estimate - np.clip(self.estimate, support.lower, support.upper)
        return special.ndtr(-np.abs(gap) / np.maximum(self.row_sd, 1e-12 * support.width))

    def error_quantile(self, probability: float) -> FloatArray:
        """Give, roughly, a quantile of each row's `estimate` less its X."""
        return np.broadcast_to(special.ndtri(probability) * self.row_sd, len(self.readings))

    def columns(self) -> dict[str, Any]:
        """Give the fields that do have a value for each row."""
        return {n: getattr(self, n) for n in self.by_row if np.ndim(getattr(self, n))}

    def take(self, rows: Any) -> Self:
        return replace(self, **{name: values[rows] for name, values in self.columns().items()})


class ErrorLaw(ABC):
    """What a user gives as `error`."""

    def _columns(self) -> dict[str, Any]:
        """Give the arguments that are a column's name, or have a value for each row."""
        given = {name: getattr(self, name) for name in self._by_row}
        return {n: v for n, v in given.items() if isinstance(v, str) or np.ndim(v)}

    _by_row: ClassVar[tuple[str, ...]] = ()

    @property
    def _binnable(self) -> bool:
        """Whether rows of one reading can be binned chunk by chunk, with no look at the others."""
        return False

    @abstractmethod
    def _measure(self, readings: Readings) -> Measurement: ...


def collapse(values: Any) -> Any:
    """Keep one value for a column that has no other, since one error law allows binning."""
    return np.array(values.flat[0]) if np.ptp(values) == 0 else values
