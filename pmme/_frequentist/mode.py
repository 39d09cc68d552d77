"""The MAP fit, by damped Newton steps on the log posterior of the PyMC model."""

from dataclasses import dataclass

import numpy as np

from pmme._frequentist.smoothing import choose_smoothing
from pmme._model.objective import Expansion, expand, unit_log_likelihood
from pmme._model.problem import Problem
from pmme._numerics.linalg import invert_positive
from pmme._numerics.progress import tick
from pmme._splines.prior import Prior
from pmme._types import BoolArray, FloatArray

MAX_STEPS = 200
#: Smoothing is left as it is after this many updates, so that the mode is always a true one.
_MAX_UPDATES = 12
#: The Laplace approximation means nothing until a squared step, in standard errors, is below this.
_NEAR = 8.0
#: Newton's method squares its error, so a last step of this many standard errors leaves little.
TOLERANCE = 0.03
#: Smoothing has settled when the change in a log roughness, times the change that this makes in the
#: fit, in standard errors, is below this.
_SETTLED = 0.02


@dataclass(frozen=True, eq=False)
class Mode:
    """`prior` holds the smoothing that was chosen."""

    point: FloatArray
    prior: Prior
    expansion: Expansion
    converged: bool

    @property
    def curvature(self) -> FloatArray:
        return self.expansion.information + np.diag(self.prior.precision)


def climb(
    problem: Problem,
    prior: Prior,
    point: FloatArray,
    *,
    adapt: list[str] | None = None,
    free: BoolArray | None = None,
    tolerance: float = TOLERANCE,
) -> Mode:
    """Climb until a step is shorter than `tolerance` standard errors.

    The smoothing of the blocks in `adapt` is chosen on the way. Only `free` coefficients move.
    """
    free = np.ones(len(point), bool) if free is None else free
    updates = 0
    for _ in range(MAX_STEPS):
        here = expand(problem, point)
        if not np.isfinite(here.information).all():
            break
        step, rise = _newton_step(prior, here, point, free)
        if adapt and rise < _NEAR:
            updates += 1
            reach = 1 / (1 + updates / 5)
            prior, moved = choose_smoothing(
                prior, adapt, point, here.gradient, here.information, reach
            )
            step, rise = _newton_step(prior, here, point, free)
            if moved * max(moved, np.sqrt(abs(rise))) < _SETTLED or updates == _MAX_UPDATES:
                adapt = None
        if not adapt and rise < tolerance**2:
            return Mode(point + step, prior, here, True)

        # Rounding error in a sum over many rows must not pass for a fall.
        height = here.value + prior.log_density(point) - 1e-13 * abs(here.value)
        for size in 0.5 ** np.arange(50):
            trial = point + size * step
            value = problem.units.counts @ unit_log_likelihood(problem, trial)
            if value + prior.log_density(trial) >= height + 0.1 * size * rise:
                point = trial
                break
        else:
            break
    return Mode(point, prior, here, False)


def _newton_step(
    prior: Prior, here: Expansion, point: FloatArray, free: BoolArray
) -> tuple[FloatArray, float]:
    """Give the step, and its squared length in standard errors."""
    gradient = here.gradient + prior.gradient(point)
    curvature = here.information + np.diag(prior.precision)
    step = np.zeros(len(point))
    step[free] = invert_positive(curvature[np.ix_(free, free)]) @ gradient[free]
    return step, float(gradient @ step)


def readings_mode(problem: Problem, tolerance: float = TOLERANCE) -> Mode:
    """Start from a flat density: one Newton step from there is near the best-fitting normal."""
    tick("the readings")
    prior = problem.prior
    return climb(problem, prior, prior.mean, adapt=list(prior.blocks), tolerance=tolerance)
