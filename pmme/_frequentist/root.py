"""Newton's method, for an equation whose Jacobian costs several times as much as its value."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pmme._types import FloatArray

_MAX_STEPS = 50
#: A Jacobian is kept for as long as each step cuts the residual to this share or less.
_CONTRACTION = 0.5
#: The first trust radius, and the one at which to give up, in standard errors.
_RADIUS, _SMALLEST_RADIUS = 5.0, 0.02


class Root(NamedTuple):
    point: FloatArray
    converged: bool


def find_root(
    function: Callable[[FloatArray], FloatArray],
    jacobian: Callable[[FloatArray], FloatArray],
    value: FloatArray,
    slope: FloatArray,
    tolerance: float,
) -> Root:
    """Solve `function(u) = 0` from u = 0, where it has this `value` and about this `slope`.

    Both u and the function are to be on the scale of standard errors.
    """
    point, radius, current = np.zeros(len(value)), _RADIUS, False
    for _ in range(_MAX_STEPS):
        if not (np.isfinite(value).all() and np.isfinite(slope).all()):
            break
        step: FloatArray = -np.linalg.lstsq(slope, value)[0].astype(np.float64)
        if max(np.linalg.norm(step), np.linalg.norm(value)) < tolerance:
            return Root(point + step, True)
        step = _within(radius, step, slope, value)
        trial = function(point + step)
        ratio = np.linalg.norm(trial) / np.linalg.norm(value)
        if ratio < 1:
            point, value, current = point + step, trial, False
            radius = max(radius, 2 * float(np.linalg.norm(step)))
        elif current and (radius := float(np.linalg.norm(step)) / 3) < _SMALLEST_RADIUS:
            break
        if not (ratio <= _CONTRACTION or current):
            slope, current = jacobian(point), True
    return Root(point, False)


def _within(radius: float, step: FloatArray, slope: FloatArray, value: FloatArray) -> FloatArray:
    """Damp a Newton step that is too long, as Levenberg and Marquardt do."""
    if np.linalg.norm(step) <= radius:
        return step
    left, singular, right = np.linalg.svd(slope)
    damping = singular[0] ** 2 * np.logspace(-12, 6, 73)[:, None]
    steps = -singular * (value @ left) / (singular**2 + damping)
    return steps[np.argmax(np.linalg.norm(steps, axis=1) <= radius)] @ right
