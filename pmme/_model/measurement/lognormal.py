"""An error that multiplies X."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import special

from pmme._inputs.readings import Readings
from pmme._model.measurement.base import ErrorLaw, Measurement, check_size
from pmme._model.measurement.by_reading import ByReading, censoring, find_rounding, over_cell
from pmme._model.measurement.replicates import Replicates
from pmme._splines.grid import Grid
from pmme._types import FloatArray


@dataclass(frozen=True, eq=False)
class LogNormal(ErrorLaw):
    """Proportional errors: W = X V, where V is log-normal with mean 1.

    Parameters
    ----------
    cv : float, array or str, optional
        The sd of V, which is that of one reading over X: a number, one for each row, or a column
        name. Leave it out to have it estimated from replicates.
    """

    cv: Any = None

    _by_row = ("cv",)

    def __post_init__(self) -> None:
        check_size("cv", self.cv)

    def _measure(self, readings: Readings) -> Measurement:
        readings.require(
            "With `LogNormal`, `w`",
            ~(readings.values <= 0).any(axis=1),
            "is not positive",
            "Give a detection limit in `limits=`, or leave `error` out to have it learned.",
        )
        with np.errstate(invalid="ignore"):
            logs = Replicates.align(replace(readings, values=np.log(readings.values)))
        evidence = logs.evidence_or_exact() if self.cv is None else None
        log_sd = np.array(evidence.sd if evidence else 0.0)
        if self.cv is not None:
            log_sd = np.asarray(np.sqrt(np.log1p(self._size("cv", readings) ** 2)))
        sd = float(np.median(log_sd) * np.nanquantile(readings.values[:20_000], 0.25))
        return Multiplicative(
            readings=np.exp(logs.readings),
            shifts=logs.shifts,
            evidence=evidence,
            scale=log_sd,
            rounding=find_rounding(readings, sd),
            **censoring(readings),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Multiplicative(ByReading):
    """`scale` is the sd of log V, and the `shifts` are on the log scale too."""

    name = "log-normal"
    sd_follows_x = True

    def x_range(self) -> tuple[float, float]:
        return 0.0, np.inf

    def spread(self, x: FloatArray) -> FloatArray:
        return np.abs(x)

    def sd_at(self, x: FloatArray) -> FloatArray:
        return np.sqrt(np.expm1(np.median(self.scale) ** 2)) * x

    @cached_property
    def filled(self) -> FloatArray:
        logs = Multiplicative(readings=np.log(self.readings), censored=self.censored)
        return np.exp(ByReading.filled.func(logs))  # type: ignore[attr-defined]

    def aligned(self, values: FloatArray) -> FloatArray:
        return values / np.exp(list(self.shifts.values()) or 0.0)

    def cdf(self, w: FloatArray, grid: Grid, scale: FloatArray) -> FloatArray:
        log_sd = over_cell(scale * grid.centres, grid.widths) / grid.centres
        with np.errstate(divide="ignore"):
            return special.ndtr(np.log(np.maximum(w, 0) / grid.centres) / log_sd + log_sd / 2)

    def draw(self, x: FloatArray, uniform: FloatArray, components: Any) -> Self:
        log_sd = np.reshape(self.scale, (-1, 1))
        return self.recorded(x[:, None] * np.exp(log_sd * (special.ndtri(uniform) - log_sd / 2)))
