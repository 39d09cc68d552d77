"""The MAP fit by Newton's method, with each roughness chosen by marginal likelihood."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from pmme._graphs.evaluate import numeric
from pmme._graphs.likelihood import LOG_WEIGHT, Batch, Design, mix, posterior
from pmme._inference.objective import Expansion, cell_log_likelihood, expand
from pmme._inference.prior import ROUGHNESS_NU, Prior
from pmme._inference.problem import Problem, T
from pmme._types import FloatArray, Tensor

MAX_STEPS = 200
#: Roughness is left where it is after this many steps, so that the mode is always a true one.
_MAX_UPDATES = 15


@dataclass(frozen=True, eq=False)
class Mode:
    point: FloatArray
    roughness: dict[str, float]
    expansion: Expansion
    converged: bool
    steps: int


def find_mode(problem: Problem) -> Mode:
    if problem.spec.family is None:
        return climb(problem, _normal_start(problem), problem.prior.roughness)
    return climb(problem, *_regression_start(problem))


def climb(
    problem: Problem,
    point: FloatArray,
    roughness: dict[str, float],
    *,
    adapt: bool = True,
    tolerance: float = 1e-4,
) -> Mode:
    """Take damped Newton steps until one is shorter than `tolerance` standard errors."""
    prior, counts = problem.prior, problem.cells.counts
    adapt = adapt and not all(block.fixed for block in prior.blocks.values())
    updates = 0
    for steps in range(MAX_STEPS):
        here = expand(problem, point)
        if not np.isfinite(here.information).all():
            break
        step, rise = _newton_step(prior, here, point, roughness)
        # The Laplace approximation means nothing far from the mode.
        if adapt and rise < T["near"]:
            previous, updates = roughness, updates + 1
            roughness = _update_roughness(prior, here, point, roughness, 1 / (1 + updates / 5))
            moved = max(abs(np.log(roughness[name] / previous[name])) for name in roughness)
            step, rise = _newton_step(prior, here, point, roughness)
            adapt = (moved > 0.03 or rise > 0.1) and updates < _MAX_UPDATES
        precision = prior.precision(roughness)
        if not adapt and rise < tolerance**2:
            return Mode(point + step, roughness, here, True, steps)

        height = here.value - precision @ (point - prior.mean) ** 2 / 2
        # Rounding error in a sum over many rows must not pass for a fall.
        height -= 1e-13 * abs(here.value)
        for size in 0.5 ** np.arange(40):
            trial = point + size * step
            value = counts @ cell_log_likelihood(problem, trial)
            if value - precision @ (trial - prior.mean) ** 2 / 2 >= height + 0.1 * size * rise:
                point = trial
                break
        else:
            break
    return Mode(point, roughness, here, False, steps)


def _newton_step(
    prior: Prior, here: Expansion, point: FloatArray, roughness: dict[str, float]
) -> tuple[FloatArray, float]:
    """Give the step, and its squared length in standard errors."""
    precision = prior.precision(roughness)
    gradient = here.gradient - precision * (point - prior.mean)
    step = invert_positive(here.information + np.diag(precision)) @ gradient
    return step, float(gradient @ step)


def _eigen(matrix: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Decompose a symmetric matrix after scaling it, since its diagonal spans many orders."""
    scale = np.sqrt(np.abs(np.diag(matrix)) + 1e-12)
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    return values, vectors, scale


def invert_positive(matrix: FloatArray) -> FloatArray:
    """Invert a curvature, first turning any direction in which it is negative."""
    factor, failed = linalg.lapack.dpotrf(matrix)
    if not failed:
        return linalg.cho_solve((factor, False), np.eye(len(matrix)), check_finite=False)
    values, vectors, scale = _eigen(matrix)
    vectors = vectors / scale[:, None]
    return vectors / np.maximum(np.abs(values), 1e-12) @ vectors.T


def positive_part(matrix: FloatArray, precision: FloatArray) -> FloatArray:
    """Drop the directions of negative information, which chance makes in a mixture."""
    scale = np.sqrt(np.abs(np.diag(matrix)) + precision)
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    vectors = vectors * scale[:, None]
    return vectors * np.abs(values) @ vectors.T


def _update_roughness(
    prior: Prior, here: Expansion, point: FloatArray, roughness: dict[str, float], reach: float
) -> dict[str, float]:
    """Move each log roughness, by at most `reach`, toward the mode of its Laplace posterior.

    This is MacKay's fixed point, on the quadratic expansion of the log-likelihood at `point`.
    """
    information = positive_part(here.information, prior.precision(roughness))
    pull = information @ (point - prior.mean) + here.gradient
    updated = dict(roughness)
    for _ in range(8):
        precision = prior.precision(updated)
        covariance = invert_positive(information + np.diag(precision))
        squares = prior.split((covariance @ pull) ** 2)
        learnt = prior.split(1 - precision * np.diag(covariance))
        for name, block in prior.blocks.items():
            if not block.fixed:
                variance = updated[name] ** 2
                shrink = (ROUGHNESS_NU + 1) / (1 + ROUGHNESS_NU * block.roughness**2 / variance)
                dof = max(learnt[name][block.rough].sum(), 0) + shrink
                best = np.sqrt((squares[name][block.rough].sum() + variance) / dof)
                updated[name] = float(np.clip(best, *roughness[name] * np.exp([-reach, reach])))
    return updated


def _normal_start(problem: Problem) -> FloatArray:
    """Start the density flat: a Newton step from there is near the best-fitting normal."""
    return np.zeros(len(problem.prior.mean))


@numeric
def _mean_design(
    design: Design, coefficients: dict[str, Tensor], batch: Batch, curve: Tensor
) -> Tensor:
    return posterior(mix(design, coefficients, batch), batch).dot(curve)


def _regression_start(problem: Problem) -> tuple[FloatArray, dict[str, float]]:
    """Start from regression calibration: fit the density alone, then regress y on E[B(X) | W]."""
    prior, design, family = problem.prior, problem.design, problem.spec.family
    assert family is not None
    terms = {name: term for name, term in design.terms.items() if term.local == LOG_WEIGHT}
    alone = replace(
        problem,
        prior=Prior({name: prior.blocks[name] for name in terms}),
        design=Design(None, terms, {}),
        cells=problem.cells.without_y(),
    )
    density = climb(alone, _normal_start(alone), alone.prior.roughness, tolerance=0.3)
    point = prior.mean.copy()
    point[: len(density.point)] = density.point
    roughness = prior.roughness | density.roughness
    if family.discrete:
        return point, roughness

    rows, y = [], []
    for batch in problem.cells.batches:
        unpaired = Batch(batch.kernel, batch.counts, covariates=batch.covariates)
        coefficients = alone.prior.split(density.point)
        mean = batch.at_w(_mean_design(alone.design, coefficients, unpaired, design.terms["curve"].nodes))
        rows.append(mean if batch.covariates is None else np.hstack([mean, batch.covariates]))
        y.append(batch.y if batch.y_index is None else batch.y[batch.y_index])
    matrix, response, counts = np.vstack(rows), np.concatenate(y).clip(-8, 8), problem.cells.counts
    where = slice(len(density.point), len(density.point) + matrix.shape[1])
    precision = np.maximum(prior.precision(roughness)[where], 1e-2)
    gram = matrix.T * counts @ matrix + np.diag(precision)
    point[where] = np.linalg.solve(gram, matrix.T * counts @ response)
    if "noise_log_sd" in prior.slices:
        variance = np.average((response - matrix @ point[where]) ** 2, weights=counts)
        point[prior.slices["noise_log_sd"].start] = np.log(variance + 1e-6) / 2
    return point, roughness
