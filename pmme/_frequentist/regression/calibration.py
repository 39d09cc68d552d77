"""The curve from the mean of Y given W alone: regression calibration, with a spline.

It is less efficient than the likelihood, but owes nothing to the law of the noise. The likelihood
can mimic noise that its law does not fit by making the curve wave, since the error smooths the
waves away. So this fit chooses the curve's smoothing, starts the others, and is pooled with the
root in the default one.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pmme._frequentist.envelope import adapt_curve, envelope_odds
from pmme._frequentist.joint import with_best_shape
from pmme._frequentist.mode import Mode, find_mode
from pmme._frequentist.readings import (
    Candidate,
    ReadingsFit,
    candidates,
    most_probable,
    with_ends,
)
from pmme._frequentist.regression.curve_fit import CurveFit
from pmme._frequentist.regression.given_readings import GivenReadings, Residuals
from pmme._frequentist.regression.weights import update_weights
from pmme._frequentist.smoothing import choose_smoothing
from pmme._frequentist.variance import Influence, wider_error
from pmme._numerics.linalg import invert_positive
from pmme._numerics.newton import Iterate, Step, halving, newton, newton_step
from pmme._numerics.progress import tick
from pmme._splines.prior import Prior
from pmme._types import BoolArray, FloatArray
from pmme._units.problem import CURVE, Problem
from pmme._units.units import Units

#: The fit has converged when a step is shorter than this many standard errors.
_MAX_STEPS, _TOLERANCE = 40, 0.1
#: The weights and the smoothing are held after this many steps, so that the rest must settle.
_MAX_UPDATES = 20
#: The likelihood has many modes when the noise is small, so it does not start from less than this
#: share of the residual variance.
_LEAST_NOISE_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class Calibration:
    """`point` has every coefficient, with the noise's at a start. `weights` are 1 / var(Y | W)."""

    given: GivenReadings
    prior: Prior
    point: FloatArray
    weights: FloatArray
    converged: bool

    @property
    def problem(self) -> Problem:
        return self.given.problem

    @property
    def readings(self) -> ReadingsFit:
        return self.given.readings

    @property
    def curve(self) -> BoolArray:
        return self.prior.within(CURVE)

    @cached_property
    def residuals(self) -> Residuals:
        return self.given.residuals(self.point[self.curve])

    def refit(self, units: Units) -> FloatArray | None:
        """Fit other units, with the same weights and smoothing."""
        problem, start = self.problem.with_units(units), self.readings.mode
        alone, index = problem.readings_alone()
        mode = find_mode(alone, start.prior, start.point)
        given = GivenReadings(problem, ReadingsFit(alone, mode), index)
        squares = _LeastSquares(given, self.prior.only(CURVE), self.weights)
        curve, converged = squares.solve(self.point[self.curve])
        return curve if converged and mode.converged else None

    @cached_property
    def curve_fit(self) -> CurveFit:
        units, prior, residuals = self.problem.units, self.prior.only(CURVE), self.residuals
        point, weighted = self.point[self.curve], residuals.gradient * self.weights[:, None]
        scores, totalled = weighted * residuals.values[:, None], weighted.T * units.counts
        inverse = invert_positive(totalled @ residuals.gradient + np.diag(prior.precision))
        shifts = totalled @ self.given.mean_slopes(point) @ self.readings.covariance_factor
        wider = wider_error(self.problem)
        moved = None if wider is None else self.refit(wider)
        influence = Influence(
            by_unit=scores @ inverse,
            by_cluster=units.unmerged(scores, prior, inverse),
            by_readings=-shifts.T @ inverse,
            by_error_sd=0 * point if moved is None else moved - point,
            by_penalty=np.eye(len(self.point))[:, self.curve] @ inverse,
        )
        return CurveFit(point, influence, self.converged, self.refit)


@dataclass
class _LeastSquares:
    """Penalised, weighted least squares for the curve, by Gauss-Newton steps.

    The weights and the smoothing are learned on the way, for as many steps as `updates` allows.
    """

    given: GivenReadings
    prior: Prior
    weights: FloatArray
    updates: int = 0
    #: The residuals at `centre`, which is the last curve that was tried.
    residuals: Residuals = field(init=False)
    centre: FloatArray = field(init=False, default_factory=lambda: np.empty(0))

    def solve(self, start: FloatArray) -> Iterate:
        """Beside a link, one surprising response can make whole steps swing to and fro."""
        family = self.given.problem.spec.family
        search = halving(self._objective, np.inf if family and family.location else 1.0)
        return newton(self._propose, search, start, _TOLERANCE, _MAX_STEPS)

    def _move_to(self, curve: FloatArray) -> None:
        if curve is not self.centre:
            self.centre, self.residuals = curve, self.given.residuals(curve)

    def _objective(self, curve: FloatArray) -> float:
        self._move_to(curve)
        squares = self.given.problem.units.counts @ (self.weights * self.residuals.values**2)
        return float(self.prior.log_density(curve) - squares / 2)

    def _propose(self, curve: FloatArray) -> Step:
        tick()
        self._move_to(curve)
        if self.updates:
            self.weights = update_weights(self.given, self.residuals, self.weights)
        weights = self.given.problem.units.counts * self.weights
        gradient, information = self.residuals.normal_equations(weights)
        if self.updates:
            likelihood = self.prior.quadratic(curve, gradient, information)
            self.prior, _ = choose_smoothing(self.prior, list(self.prior.blocks), likelihood)
            self.updates -= 1
        curvature = information + np.diag(self.prior.precision)
        return newton_step(gradient + self.prior.gradient(curve), curvature, self._objective(curve))


def calibrate(problem: Problem) -> Calibration:
    """Fit the readings, and then the curve.

    Where the readings have several modes, how well each predicts y counts in the choice of one.
    """
    alone, index = problem.readings_alone()

    def given(mode: Mode) -> GivenReadings:
        return GivenReadings(problem, ReadingsFit(alone, mode), index)

    found = candidates(alone)
    if len(found) > 1:
        found = _with_response(found, [calibrate_given(given(mode)) for mode, _ in found])
    mode = with_ends(alone, most_probable(found))
    return _with_envelope(calibrate_given(given(mode)))


def _with_response(found: list[Candidate], fits: list[Calibration]) -> list[Candidate]:
    """Add to each candidate's log odds the log-likelihood of its residuals, at common weights."""
    weights = fits[0].problem.units.counts * np.mean([fit.weights for fit in fits], axis=0)
    return [
        Candidate(mode, log_odds - weights @ fit.residuals.values**2 / 2)
        for (mode, log_odds), fit in zip(found, fits, strict=True)
    ]


def calibrate_given(given: GivenReadings) -> Calibration:
    """Fit from a flat curve, learning the weights and the smoothing on the way."""
    tick("the calibration")
    problem, readings = given.problem, given.readings.mode
    assert problem.spec.family is not None
    flat, equal = problem.prior.only(CURVE), np.ones(len(problem.units.counts))
    squares = _LeastSquares(given, flat, equal, _MAX_UPDATES)
    curve, converged = squares.solve(flat.mean)

    prior = problem.prior.updated(readings.prior.blocks | squares.prior.blocks)
    point = np.r_[readings.point, curve, prior.mean[len(readings.point) + len(curve) :]]
    variance = _noise_variance(given, flat.split(curve)["curve"], squares.residuals)
    for name, value in problem.spec.family.at_variance(variance).items():
        if name in prior.slices:
            point[prior.slices[name].start] = value
    return Calibration(given, prior, point, squares.weights, converged and readings.converged)


def _noise_variance(given: GivenReadings, spline: FloatArray, residuals: Residuals) -> float:
    """Start the noise at the residuals' variance, less what the errors in W and in y cause."""
    units, eta = given.problem.units, given.problem.design.terms["curve"].columns["eta"] @ spline
    caused = given.expected(eta**2) - given.expected(eta) ** 2 + units.y_variance
    total = np.average(residuals.values**2, weights=units.counts) + units.blur
    return float(max(total - np.average(caused, weights=units.counts), _LEAST_NOISE_SHARE * total))


def _with_envelope(fit: Calibration) -> Calibration:
    """Let the curve's smoothing vary along x, and fit it again in the columns of that prior."""
    if not envelope_odds(fit.problem):
        return fit
    prior, curve = fit.prior.only(CURVE), fit.point[fit.curve]
    slopes = fit.residuals.normal_equations(fit.problem.units.counts * fit.weights)
    likelihood = prior.quadratic(curve, *slopes)
    problem, curve = adapt_curve(fit.problem, prior, curve, likelihood, fit.readings.masses)
    given, point = replace(fit.given, problem=problem), fit.point.copy()
    prior = fit.prior.updated({"curve": problem.prior.blocks["curve"]})
    point[fit.curve], converged = _LeastSquares(given, prior.only(CURVE), fit.weights).solve(curve)
    return Calibration(given, prior, point, fit.weights, fit.converged and converged)


def joint_mode(calibration: Calibration, held: int = 0) -> Mode:
    """Give the MAP of all but the first `held` coefficients, at the calibration's smoothing."""
    tick("the likelihood")
    problem = calibration.problem
    start = with_best_shape(problem, calibration.prior, calibration.point)
    noise, free = list(problem.spec.noise_parameters), np.arange(len(start)) >= held
    return find_mode(problem, calibration.prior, start, adapt=noise, free=free)
