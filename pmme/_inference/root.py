"""A root finder for an equation that is costly to evaluate and starts near its root."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import approx_fprime

from pmme._types import FloatArray

_MAX_STEPS = 50
_PATIENCE = 5


class Root(NamedTuple):
    point: FloatArray
    converged: bool


def find_root(
    function: Callable[[FloatArray], FloatArray],
    jacobian: FloatArray,
    tolerance: float,
    restarts: int = 0,
) -> Root:
    """Solve `function(u) = 0` from u = 0, with both on the scale of standard errors.

    Newton steps stay within a trust radius, and Broyden's update corrects the Jacobian, which need
    only be an estimate. If they stall, a restart measures it afresh by differences.
    """
    point = np.zeros(len(jacobian))
    value, radius, failures = function(point), 5.0, 0
    for _ in range(_MAX_STEPS * (1 + restarts)):
        if not (np.isfinite(value).all() and np.isfinite(jacobian).all()):
            break
        step = -np.linalg.lstsq(jacobian, value)[0]
        length = float(np.linalg.norm(step))
        if np.maximum(length, np.linalg.norm(value)) < tolerance:
            return Root(point + step, True)
        step *= min(1, radius / max(length, 1e-300))
        trial = function(point + step)
        if np.isfinite(trial).all() and step.any():
            jacobian = jacobian + np.outer(trial - value - jacobian @ step, step) / (step @ step)
        if np.linalg.norm(trial) < np.linalg.norm(value):
            point, value, radius = point + step, trial, max(radius, 2 * np.linalg.norm(step))
            continue
        radius, failures = np.linalg.norm(step) / 2, failures + 1
        if failures == _PATIENCE:
            if not restarts:
                break
            jacobian = approx_fprime(point, function, 1e-5)
            radius, failures, restarts = 1.0, 0, restarts - 1
    return Root(point, False)
