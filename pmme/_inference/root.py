"""A root finder for an equation that is costly to evaluate and starts near its root."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import approx_fprime

from pmme._types import FloatArray

Function = Callable[[FloatArray], FloatArray]


class Root(NamedTuple):
    point: FloatArray
    converged: bool


def find_root(function: Function, jacobian: FloatArray, tolerance: float) -> Root:
    """Solve `function(u) = 0` from u = 0, on a scale of standard errors where the slope is near -I.

    If damped steps stall, the root is approached by continuation from that ideal equation, -u = 0.
    """
    origin = np.zeros(len(jacobian))
    root = _newton(function, origin, jacobian, tolerance)
    if root.converged:
        return root
    point, reached, stride = origin, 0.0, 0.5
    while reached < 1 and stride > 0.05:
        weight = min(reached + stride, 1.0)

        def blend(u: FloatArray, weight: float = weight) -> FloatArray:
            return weight * function(u) - (1 - weight) * u

        slope = weight * jacobian - (1 - weight) * np.eye(len(origin))
        attempt = _newton(blend, point, slope, tolerance if weight == 1 else 0.05)
        if attempt.converged:
            point, reached = attempt.point, weight
        else:
            stride = (weight - reached) / 2
    return Root(point, True) if reached == 1 else root


def _newton(function: Function, point: FloatArray, jacobian: FloatArray, tolerance: float) -> Root:
    """Take Newton steps within a trust radius, correcting the Jacobian by Broyden's update."""
    value, radius, refreshes, failures = function(point), 3.0, 2, 0
    for _ in range(60):
        if not (np.isfinite(value).all() and np.isfinite(jacobian).all()):
            break
        step = -np.linalg.lstsq(jacobian, value)[0]
        length = np.linalg.norm(step)
        if max(length, np.linalg.norm(value)) < tolerance:
            return Root(point + step, True)
        step *= min(1, radius / max(length, 1e-300))
        trial = function(point + step)
        if np.isfinite(trial).all() and step.any():
            jacobian = jacobian + np.outer(trial - value - jacobian @ step, step) / (step @ step)
        if np.linalg.norm(trial) < np.linalg.norm(value):
            point, value, radius = point + step, trial, max(radius, 2 * np.linalg.norm(step))
            continue
        radius, failures = np.linalg.norm(step) / 2, failures + 1
        if failures == 4:
            if not refreshes:
                break
            jacobian, refreshes, failures = approx_fprime(point, function, 1e-5), refreshes - 1, 0
    return Root(point, False)
