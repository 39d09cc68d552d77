"""The default regression fit: the root of the paper's equation, steadied by the calibration.

Both are consistent if the noise law is right, and the root is then the more precise. The law is
never quite right for real data, and only the calibration does not mind. So each counts by its
precision, and the root's share is scaled down when the two differ by more than chance.

The covariates' effects are the calibration's. A covariate that changes the shape of the noise, as a
treatment that only some respond to does, would bias the root's while making it look precise.
"""

import numpy as np

from pmme._graphs.evaluate import numeric
from pmme._graphs.moments import outline
from pmme._inference.calibration import CURVE, Calibration
from pmme._inference.cells import Cells
from pmme._inference.estimate import CurveFit, Estimate, meat
from pmme._inference.linalg import invert_positive
from pmme._inference.mode import Mode, climb
from pmme._inference.problem import Problem
from pmme._types import FloatArray

_outline = numeric(outline)


def disagreement(steady: CurveFit, mode: Mode, point: FloatArray) -> float:
    """Give Hausman's statistic for the calibration and another curve, over what chance gives."""
    curve = mode.prior.within(CURVE)
    covariance = steady.by_penalty[:, curve] + steady.by_density @ steady.by_density.T
    precision = invert_positive(covariance)
    efficient = invert_positive(mode.curvature)[np.ix_(curve, curve)]
    chance = max(curve.sum() - (precision * efficient).sum(), 0)
    gap = point - steady.point
    return float(gap @ precision @ gap / (2 + chance))


def largest_effect_gap(steady: CurveFit, problem: Problem, point: FloatArray) -> float:
    """Say how far another fit's covariate effects are from the calibration's, in its errors."""
    effects = problem.prior.only(CURVE).within(("effects",))
    errors = np.sqrt(np.diag(meat(steady.by_cell, problem.cells.counts)))
    errors = np.hypot(errors, np.linalg.norm(steady.by_density, axis=1))
    return float((np.abs(point - steady.point) / errors)[effects].max(initial=0))


def comb_share(problem: Problem, point: FloatArray) -> float:
    """Give the share of X over which the curve steps, from node to node, by several noise sds.

    The summed law of y is a comb there, and the likelihood is falsely precise. That cannot happen
    when binning blurs y, and does no harm when the reading itself picks the node.
    """
    cells = problem.cells
    if problem.spec.family is None or cells.y_blur or np.median(cells.errors.sd) < 1 / cells.nodes:
        return 0.0
    (mass,), parts = _outline(problem.design, problem.prior.split(point), None)
    steps = [np.abs(np.gradient(mean[0])) / np.ravel(peak) for mean, peak, _ in parts]
    return float(mass @ (np.min(steps, axis=0) > 2))


def pool(root: CurveFit, calibration: Calibration, mode: Mode) -> tuple[CurveFit, float]:
    """Give the pooled fit, and the factor on the root's share of it."""
    steady, spline = calibration.linearise(), mode.prior.slices["curve"]
    resolved = 1 - comb_share(calibration.problem, mode.point)
    if resolved < 0.25:
        # On a comb the root means nothing, whether or not it was found.
        return steady, 0.0
    trust = (resolved / max(1.0, disagreement(steady, mode, root.point))) ** 2
    size = spline.stop - spline.start
    own, other = invert_positive(mode.curvature)[spline, spline], steady.by_penalty[:size, spline]
    share = np.zeros((len(root.point), len(root.point)))
    share[:size, :size] = trust * other @ invert_positive(own + other)

    def between(first: FloatArray, second: FloatArray) -> FloatArray:
        return second + share @ (first - second)

    def refit(cells: Cells) -> FloatArray | None:
        first, second = root.refit(cells), steady.refit(cells)
        return None if first is None or second is None else between(first, second)

    pooled = CurveFit(
        between(root.point, steady.point),
        between(root.by_cell.T, steady.by_cell.T).T,
        between(root.by_penalty, steady.by_penalty),
        between(root.by_density, steady.by_density),
        between(root.by_error_sd, steady.by_error_sd),
        root.converged and steady.converged,
        refit,
    )
    return pooled, trust


def complete(problem: Problem, mode: Mode, fit: CurveFit) -> Estimate:
    """Fit the density and the noise to this curve, so that the three make one model."""
    prior, curve = mode.prior, mode.prior.within(CURVE)
    own, others = np.ix_(curve, curve), np.ix_(~curve, ~curve)

    def insert(coefficients: FloatArray, into: FloatArray) -> FloatArray:
        point = into.copy()
        point[curve] = coefficients
        return point

    rest = climb(problem, prior, insert(fit.point, mode.point), free=~curve, tolerance=0.5)

    def refit(cells: Cells) -> FloatArray | None:
        coefficients = fit.refit(cells)
        return None if coefficients is None else insert(coefficients, rest.point)

    covariance, bias = np.zeros((2, len(curve), len(curve)))
    bias[own] = fit.by_penalty * prior.pull_variance @ fit.by_penalty.T
    # With the penalty at 0 this is the sandwich of Theorem 2.
    covariance[own] = meat(fit.by_cell, problem.cells.counts) + bias[own]
    covariance[own] += fit.by_density @ fit.by_density.T + np.outer(
        fit.by_error_sd, fit.by_error_sd
    )
    covariance[others] = invert_positive(mode.curvature)[others]

    # Leaving a row out moves the curve by its influence, and the rest follows the curve.
    scores = rest.expansion.scores
    influence = scores[:, ~curve] @ invert_positive(rest.curvature[others])
    profiled = scores[:, curve] - influence @ rest.curvature[np.ix_(~curve, curve)]
    optimism = (influence * scores[:, ~curve]).sum(axis=1) + (profiled * fit.by_cell).sum(axis=1)

    learnt = 1 - prior.precision[curve] * np.diag(fit.by_penalty[:, curve])
    dof = learnt[: len(prior.blocks["curve"].mean)].sum()
    return Estimate(prior, rest.point, covariance, bias, dof, optimism, fit.converged, refit)
