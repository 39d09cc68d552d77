"""The additive error laws that users name."""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import stats

from pmme._inputs.readings import Readings
from pmme._messages import is_number, warn
from pmme._model.measurement import shapes
from pmme._model.measurement.additive import Additive
from pmme._model.measurement.base import ErrorLaw, Measurement, collapse
from pmme._model.measurement.replicates import Evidence, Replicates


@dataclass(frozen=True, eq=False)
class AdditiveLaw(ErrorLaw):
    """A mean-zero law with standard deviation `sd`."""

    sd: Any = None

    _by_row = ("sd",)

    def __post_init__(self) -> None:
        if is_number(self.sd) and not 0 <= self.sd < np.inf:
            raise ValueError(
                f"`sd` must be finite and cannot be negative, but is {self.sd!r}. "
                "Give the standard deviation, or 0 for exact readings."
            )

    @abstractmethod
    def _shape(self) -> shapes.Shape: ...

    def _given(self) -> dict[str, Any]:
        """Give any other fields of the measurement that come with the law."""
        return {}

    @property
    def _binnable(self) -> bool:
        return is_number(self.sd)

    def _measure(self, readings: Readings) -> Measurement:
        replicates = Replicates.align(readings.values, readings.names)
        fields = self._given()
        if self.sd is None:
            fields["evidence"] = evidence = _estimate_sd(replicates)
            sd = np.array(evidence.sd if evidence else 0.0)
        elif "sd" in readings.columns:
            remedy = "Use 0 for an exact reading, or NaN to drop it."
            readings.require("The error `sd`", readings.columns["sd"] >= 0, "is negative", remedy)
            sd = collapse(readings.columns["sd"])
        else:
            sd = np.array(float(Normal(float(self.sd)).sd))
        return Additive(
            readings=replicates.readings,
            shifts=replicates.shifts,
            shape=self._shape(),
            sd=sd,
            count=collapse(replicates.counts) if replicates.shifts else np.array(1),
            **fields,
        )


def _estimate_sd(replicates: Replicates) -> Evidence | None:
    """Give None for replicates that agree exactly."""
    if not replicates.shifts:
        raise ValueError(
            "The error sd is unknown, and one reading a row cannot reveal it. Give `error`, "
            "as in `error=pmme.Normal(sd=0.3)`, or give `w` replicate columns."
        )
    evidence = replicates.evidence()
    if evidence.sd > 1e-12 * np.nanmax(np.abs(replicates.readings)):
        return evidence
    warn(
        "The replicates in `w` agree exactly, so the error sd is taken to be 0. Check that they "
        "are separate readings, not copies of one column."
    )
    return None


@dataclass(frozen=True, eq=False)
class Normal(AdditiveLaw):
    """Normal errors.

    Parameters
    ----------
    sd : float, array or str, optional
        The standard deviation of one reading: a number, one for each row, or a column name.
        Leave it out to have it estimated.
    """

    def _shape(self) -> shapes.Shape:
        return shapes.NORMAL


@dataclass(frozen=True, eq=False)
class Laplace(AdditiveLaw):
    """Laplace errors. `sd` is as for `Normal`: the standard deviation, not the scale."""

    def _shape(self) -> shapes.Shape:
        return shapes.LAPLACE


@dataclass(frozen=True, eq=False)
class Uniform(AdditiveLaw):
    """Uniform errors. `sd` is as for `Normal`, so they reach sqrt(3) * sd either way."""

    def _shape(self) -> shapes.Shape:
        return shapes.UNIFORM


@dataclass(frozen=True, eq=False)
class StudentT(AdditiveLaw):
    """Student-t errors with `nu` > 2 degrees of freedom. `sd` is as for `Normal`, not the scale."""

    nu: float = field(default=4.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not is_number(self.nu) or not 2 < self.nu < np.inf:
            raise ValueError(
                f"`nu` must be a finite number above 2 for the sd to exist, not {self.nu!r}."
            )

    def _shape(self) -> shapes.Shape:
        return shapes.scipy_shape(stats.t(self.nu), f"Student-t({self.nu:g})")


@dataclass(frozen=True, eq=False)
class _SciPyLaw(AdditiveLaw):
    """A frozen SciPy distribution, whose mean is a known bias."""

    shape: Any = None
    bias: float = 0.0

    def _shape(self) -> shapes.Shape:
        return self.shape

    def _given(self) -> dict[str, Any]:
        return {"bias": self.bias}


def resolve_error(error: Any) -> ErrorLaw:
    """Turn whatever the user gave as `error` into a law."""
    if isinstance(getattr(error, "dist", None), stats.rv_continuous):
        if np.ndim(error.std()) or not 0 < error.std() < np.inf:
            raise ValueError(
                "`error` must be one SciPy distribution with a finite, positive sd. For heavy "
                "tails or one sd a row, use `pmme.StudentT(sd=..., nu=...)`."
            )
        shape = shapes.scipy_shape(error, error.dist.name)
        return _SciPyLaw(float(error.std()), shape, float(error.mean()))
    if error is None or is_number(error) or isinstance(error, str) or np.ndim(error) == 1:
        if is_number(error) and not 0 <= error < np.inf:
            raise ValueError(f"`error` is an sd, so must be finite and not negative: {error!r}.")
        return Normal(error)
    if not isinstance(error, ErrorLaw):
        raise TypeError(
            "`error` must be a law such as `pmme.Normal(sd=0.3)`, a frozen continuous SciPy "
            f"distribution such as `scipy.stats.norm(0, 0.3)`, or a number, not {error!r}."
        )
    return error
