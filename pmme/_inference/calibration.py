"""The curve from the mean of Y given W alone: regression calibration, with a spline.

It is less efficient than the likelihood, but owes nothing to the law of the noise. The likelihood
can mimic noise that its law does not fit by making the curve wave, since the error hides the
waves. So this fit chooses the curve's smoothing, starts the others, and steadies the default one.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pmme._graphs import moments
from pmme._graphs.evaluate import numeric
from pmme._inference.cells import Cells
from pmme._inference.estimate import CurveFit, wider_error
from pmme._inference.linalg import inverse_root, invert_positive
from pmme._inference.mode import Mode, climb, density_mode
from pmme._inference.prior import Prior
from pmme._inference.problem import Problem
from pmme._inference.smoothing import choose_smoothing
from pmme._types import BoolArray, FloatArray

CURVE = ("curve", "effects")
_MAX_STEPS = 40
_mean_given_w = numeric(moments.mean_given_w)

#: The prior sds of the log dispersion's coefficients on the curve's smoothest columns.
_DISPERSION_SD = np.array([10.0, 1.0, 0.5, 0.25, 0.1])


class Residuals(NamedTuple):
    """For each cell: y less its mean, and the mean's gradients in the density and the curve."""

    values: FloatArray
    mean: FloatArray
    by_density: FloatArray
    by_curve: FloatArray
    columns: FloatArray


@dataclass(frozen=True, eq=False)
class Calibration:
    """`point` has every coefficient, with the noise's at a start. `weights` are 1 / var(Y | W)."""

    problem: Problem
    density: Mode
    prior: Prior
    point: FloatArray
    weights: FloatArray
    converged: bool = False

    @property
    def curve(self) -> BoolArray:
        return self.prior.within(CURVE)

    def residuals(self, curve: FloatArray) -> Residuals:
        point = self.point.copy()
        point[self.curve] = curve
        coefficients, parts = self.prior.split(point), []
        for batch in self.problem.cells.batches:
            mean, slopes, columns = _mean_given_w(self.problem.design, coefficients, batch)
            y = batch.y if batch.y_index is None else batch.y[batch.y_index]
            parts.append([y, *map(batch.at_w, (mean, slopes, columns[:, : len(_DISPERSION_SD)]))])
        y, mean, slopes, columns = map(np.concatenate, zip(*parts, strict=True))
        split = len(self.density.point)
        return Residuals(y - mean, mean, slopes[:, :split], slopes[:, split:], columns)

    def scores(self, residuals: Residuals) -> FloatArray:
        return residuals.by_curve * (self.weights * residuals.values)[:, None]

    def slope(self, residuals: Residuals, gradient: FloatArray) -> FloatArray:
        """Give minus the expected slope of the summed scores, along one gradient of the mean."""
        return residuals.by_curve.T * (self.problem.cells.counts * self.weights) @ gradient

    def step(
        self, prior: Prior, curve: FloatArray, residuals: Residuals
    ) -> tuple[FloatArray, bool]:
        """Take one Gauss-Newton step, and say whether it was short enough to be the last."""
        gradient = self.problem.cells.counts @ self.scores(residuals) + prior.gradient(curve)
        information = self.slope(residuals, residuals.by_curve)
        step = invert_positive(information + np.diag(prior.precision)) @ gradient
        if self.problem.spec.family and self.problem.spec.family.location:
            return curve + step, bool(gradient @ step < 1e-2)
        # A long step on the scale of a link function overshoots.
        return curve + step / max(1, np.abs(step).max()), bool(gradient @ step < 1e-2)

    def refit(self, cells: Cells) -> FloatArray | None:
        """Fit density and curve to other cells, with the same weights and smoothing."""
        problem, start = self.problem.with_cells(cells), self.density
        density = climb(problem.density_alone(), start.prior, start.point, tolerance=0.1)
        point = np.concatenate([density.point, self.point[len(density.point) :]])
        fit, curve = replace(self, problem=problem, point=point), point[self.curve]
        for _ in range(_MAX_STEPS):
            curve, done = fit.step(self.prior.only(CURVE), curve, fit.residuals(curve))
            if done:
                return curve if density.converged else None
        return None

    def linearise(self) -> CurveFit:
        curve, point = self.curve, self.point[self.curve]
        residuals = self.residuals(point)
        information = self.slope(residuals, residuals.by_curve)
        inverse = invert_positive(information + np.diag(self.prior.precision[curve]))
        by_density = self.slope(residuals, residuals.by_density) @ inverse_root(
            self.density.curvature
        )
        cells, by_error_sd = wider_error(self.problem), np.zeros(len(point))
        if cells is not None and (moved := self.refit(cells)) is not None:
            by_error_sd = moved - point
        return CurveFit(
            point,
            self.scores(residuals) @ inverse,
            inverse @ np.eye(len(curve))[curve],
            inverse @ by_density,
            by_error_sd,
            self.converged,
            self.refit,
        )


def calibrate(problem: Problem) -> Calibration:
    """Fit by iterated weighted least squares, learning the weights and the smoothing on the way."""
    family, counts = problem.spec.family, problem.cells.counts
    assert family is not None
    density = density_mode(problem.density_alone(), tolerance=0.01)
    prior = problem.prior.updated(density.prior.blocks)
    point = np.concatenate([density.point, prior.mean[len(density.point) :]])
    fit = Calibration(problem, density, prior, point, np.ones(len(counts)))
    own = prior.only(CURVE)
    curve = own.mean

    for steps in range(_MAX_STEPS):
        residuals = fit.residuals(curve)
        if steps < _MAX_STEPS // 2:
            relative = family.mean_variance(residuals.mean)
            dispersion = _dispersion(residuals.values**2 / relative, residuals.columns, counts)
            fit = replace(fit, weights=1 / (relative * dispersion))
            gradient = counts @ fit.scores(residuals)
            information = fit.slope(residuals, residuals.by_curve)
            own, _ = choose_smoothing(own, ["curve"], curve, gradient, information)
        curve, done = fit.step(own, curve, residuals)
        if done:
            break

    point[fit.curve] = curve
    if "noise_log_sd" in prior.slices:
        variance = np.average(residuals.values**2, weights=counts)
        point[prior.slices["noise_log_sd"].start] = np.log(variance + 1e-6) / 2
    return replace(
        fit, prior=prior.updated(own.blocks), point=point, converged=done and density.converged
    )


def _dispersion(squares: FloatArray, columns: FloatArray, counts: FloatArray) -> FloatArray:
    """Smooth the squared residuals by a penalised gamma regression."""
    squares = squares + 1e-8
    level = np.average(squares, weights=counts)
    precision = _DISPERSION_SD[: columns.shape[1]] ** -2
    # A quarter, not the normal's half: real squares have heavier tails than chi-squared ones.
    inverse = np.linalg.inv(columns.T * counts / 4 @ columns + np.diag(precision))
    coefficients = np.zeros(len(precision))
    for _ in range(6):
        excess = np.minimum(squares / (level * np.exp(columns @ coefficients)), 30) - 1
        step = inverse @ (columns.T @ (counts * excess) / 4 - precision * coefficients)
        coefficients += np.clip(step, -1, 1)
    shape = np.exp(np.clip(columns @ coefficients, -8, 8))
    return shape * np.average(squares / shape, weights=counts)


def joint_mode(calibration: Calibration) -> Mode:
    """Give the MAP of curve, density and noise together, at the calibration's smoothing."""
    prior = calibration.prior
    noise = [
        name for name in prior.blocks if name not in (*calibration.density.prior.blocks, *CURVE)
    ]
    return climb(calibration.problem, prior, calibration.point, adapt=noise)
