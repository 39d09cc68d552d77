"""Pool the root of the paper's equation with the calibration.

Both are consistent if the noise law is right, and the root is then the more precise. The law is
never quite right for real data, and only the calibration does not mind. So each counts by its
precision, and the root's weight is scaled down when the two differ by more than chance.

The covariates' effects are the calibration's. A covariate that changes the shape of the noise, as a
treatment that only some respond to does, would bias the root's while making it look precise.
"""

from typing import Any, NamedTuple

import numpy as np

from pmme._frequentist.mode import Mode
from pmme._frequentist.regression.curve_fit import CurveFit
from pmme._frequentist.variance import Influence
from pmme._numerics.linalg import invert_positive
from pmme._types import FloatArray
from pmme._units.problem import CURVE, Problem
from pmme._units.units import Units

#: This is added to the mean of Hausman's statistic, which is near 0 if the fits are as precise.
_SPARE_DOF = 2
#: The root is weighed as if it were as precise as the mode. Its own variance is seldom over this
#: many times the calibration's, unless the equation is nearly flat there, and then it may be vast.
_NOISIEST = 2.0


def trust_in(curve: FloatArray, calibration: CurveFit, mode: Mode) -> float:
    """Give the factor on the weight of a fit that rests on the noise law."""
    return max(1.0, _hausman_ratio(calibration, mode, curve)) ** -2


def pool(root: CurveFit, calibration: CurveFit, mode: Mode, units: Units) -> tuple[CurveFit, float]:
    """Give the pooled fit, and the trust: the factor by which the root's weight is scaled."""
    spline = mode.prior.slices["curve"]
    size = spline.stop - spline.start
    of_each = (fit.influence.sandwich(units)[:size, :size] for fit in (root, calibration))
    noisy, usual = ((mode.curvature[spline, spline] * variance).sum() for variance in of_each)
    trust = trust_in(root.point, calibration, mode) * max(1.0, noisy / usual / _NOISIEST) ** -2
    of_root, of_calibration = mode.inverse[spline, spline], calibration.influence.by_penalty[spline]
    of_calibration = of_calibration[:, :size]
    weight = np.zeros((len(root.point), len(root.point)))
    weight[:size, :size] = trust * invert_positive(of_root + of_calibration) @ of_calibration

    def between(first: Any, second: Any) -> Any:
        return second + (first - second) @ weight if np.ndim(second) else second

    def refit(other: Units) -> FloatArray | None:
        first, second = root.refit(other), calibration.refit(other)
        return None if first is None or second is None else between(first, second)

    influences = vars(root.influence).values(), vars(calibration.influence).values()
    point, influence = between(root.point, calibration.point), Influence(*map(between, *influences))
    return CurveFit(point, influence, root.converged and calibration.converged, refit), trust


def _hausman_ratio(calibration: CurveFit, mode: Mode, point: FloatArray) -> float:
    """Give Hausman's statistic for the calibration and another curve, over what chance gives."""
    curve, influence = mode.prior.within(CURVE), calibration.influence
    precision = invert_positive(influence.by_penalty[curve] + influence.from_readings)
    chance = max(curve.sum() - (precision * mode.inverse[np.ix_(curve, curve)]).sum(), 0)
    gap = point - calibration.point
    return float(gap @ precision @ gap / (_SPARE_DOF + chance))


class Disagreement(NamedTuple):
    """How far another fit is from the calibration."""

    #: Hausman's statistic, over what chance gives.
    overall: float
    #: The largest gap in a covariate's effect, in the calibration's standard errors.
    effects: float


def disagreement(
    calibration: CurveFit, problem: Problem, mode: Mode, point: FloatArray
) -> Disagreement:
    """Compare the calibration with another fit, all of whose coefficients are in `point`."""
    curve, influence = mode.prior.within(CURVE), calibration.influence
    gap = point[curve] - calibration.point
    # A posterior has other smoothing, so only the part of the gap that the data see counts.
    seen = point[curve] - (mode.prior.precision[curve] * gap) @ influence.by_penalty[curve]
    errors = np.sqrt(np.diag(influence.sandwich(problem.units) + influence.from_readings))
    effects = (np.abs(gap) / errors)[mode.prior.only(CURVE).within(("effects",))]
    return Disagreement(_hausman_ratio(calibration, mode, seen), float(effects.max(initial=0)))
