"""What a frequentist spline fit yields, on the unit scale, and the MAP fits' version of it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pmme._inference.cells import Cells
from pmme._inference.linalg import invert_positive
from pmme._inference.mode import Mode, climb
from pmme._inference.objective import expand
from pmme._inference.prior import Prior
from pmme._inference.problem import Problem
from pmme._types import FloatArray

Refit = Callable[[Cells], FloatArray | None]


@dataclass(frozen=True, eq=False)
class Estimate:
    """`covariance` includes `bias`, the part that is owed to smoothing.

    `optimism` is how much each cell's log-likelihood would fall if its row were left out of the
    fit. `refit` gives the point for other cells, or None if that fails.
    """

    prior: Prior
    point: FloatArray
    covariance: FloatArray
    bias: FloatArray
    dof: float
    optimism: FloatArray
    converged: bool
    refit: Refit


@dataclass(frozen=True, eq=False)
class CurveFit:
    """An estimate of the curve's coefficients, and how it moves, to first order, with its inputs.

    `by_cell` is each cell's influence, and `by_penalty` the response to the prior's gradient.
    `by_density` and `by_error_sd` are the responses to one standard error in those estimates.
    """

    point: FloatArray
    by_cell: FloatArray
    by_penalty: FloatArray
    by_density: FloatArray
    by_error_sd: FloatArray
    converged: bool
    refit: Refit


def wider_error(problem: Problem) -> Cells | None:
    """Give the cells with an estimated error sd raised by its standard error."""
    step = problem.data.errors.log_sd_error
    return problem.cells.scale_error(np.exp(step)) if step else None


def meat(scores: FloatArray, counts: FloatArray) -> FloatArray:
    return scores.T * counts @ scores


def mode_dof(mode: Mode, name: str) -> float:
    """Count how many of a block's coefficients the data, rather than the prior, determine."""
    learnt = 1 - mode.prior.precision * np.diag(invert_positive(mode.curvature))
    return float(learnt[mode.prior.slices[name]].sum())


def estimate_at_mode(problem: Problem, mode: Mode) -> Estimate:
    """Use the sandwich of Theorem 1 if the target has no penalty, and the posterior's if it has.

    The posterior covariance is the sampling variance plus the mean squared bias of smoothing.
    """
    prior, here = mode.prior, mode.expansion
    inverse = invert_positive(mode.curvature)
    bias = inverse * prior.pull_variance @ inverse
    if problem.spec.smoothing == 0:
        covariance = inverse @ meat(here.scores, problem.cells.counts) @ inverse + bias
    else:
        covariance = inverse + inverse * (prior.pull_variance - prior.precision) @ inverse
    if (cells := wider_error(problem)) is not None:
        shift = inverse @ (expand(problem.with_cells(cells), mode.point).gradient - here.gradient)
        covariance = covariance + np.outer(shift, shift)

    def refit(cells: Cells) -> FloatArray | None:
        again = climb(replace(problem, cells=cells), prior, mode.point, tolerance=0.1)
        return again.point if again.converged else None

    dof = mode_dof(mode, problem.target)
    optimism = (here.scores @ inverse * here.scores).sum(axis=1)
    return Estimate(prior, mode.point, covariance, bias, dof, optimism, mode.converged, refit)
