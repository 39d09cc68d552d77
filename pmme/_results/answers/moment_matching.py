"""Draws of a density whose mean and variance are normal, as the data would have them.

Readings fix those two moments well, even where they leave the log density loose. The densities that
share them lie on a curved ridge, which normal draws of a log density fly off: a small tail, raised
by two standard errors, can double the mean. So each draw is tilted back, by a line and a parabola.
"""

import numpy as np
from scipy import special

from pmme._results.answers.densities import DensityCurve
from pmme._types import FloatArray

#: A draw's mean and variance are matched to this share of the sd and the variance.
_TOLERANCE, _MAX_STEPS = 1e-3, 40
#: No step of Newton's method changes the log density by more than this, over the support.
_LONGEST = 8.0
#: The points between two knots.
_ORDER = 3


def with_linear_moments(density: DensityCurve, changes: FloatArray) -> FloatArray:
    """Displace the log density by each column. Its mean and log variance move to first order."""
    x, weights = density.basis.quadrature(_ORDER)
    design, splines = density.basis.design(x), density.displace(density.point, changes)

    def masses(columns: FloatArray) -> FloatArray:
        return special.softmax(design @ columns + np.log(weights)[:, None], axis=0)

    fitted = masses(density.point)[:, 0]
    centre = fitted @ x
    sd = np.sqrt(fitted @ (x - centre) ** 2)
    shapes = density.basis.nearest(lambda x: np.vander((x - centre) / sd, 3)[:, 1::-1])
    powers = design @ shapes
    at_fit = fitted @ powers
    shift, stretch = (powers - at_fit).T * fitted @ design @ changes
    wanted = at_fit + np.column_stack([shift, shift**2 + np.expm1(stretch)])

    left = np.arange(len(wanted))
    for _ in range(_MAX_STEPS):
        mass = masses(splines[:, left]).T
        moments = mass @ powers
        off = np.abs(wanted[left] - moments).max(axis=1) > _TOLERANCE
        left, mass, moments = left[off], mass[off], moments[off]
        if not left.size:
            break
        products = np.tensordot(mass, powers[:, :, None] * powers[:, None], 1)
        covariance = products - moments[:, :, None] * moments[:, None] + _TOLERANCE * np.eye(2)
        steps = shapes @ np.linalg.solve(covariance, (wanted[left] - moments)[..., None])[..., 0].T
        splines[:, left] += steps / np.maximum(np.ptp(steps, axis=0) / _LONGEST, 1)
    return splines
