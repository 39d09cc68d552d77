"""The sampler's last change of variables, learned from the draws and gradients of its warm-up.

A matrix takes out the correlations. Each of its axes is then bent, so that a direction with a wall
on one side and a long tail on the other, such as the log density where rows run out, is nearly
normal. The change is exact: a poor fit only slows the sampler.
"""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import linalg, optimize

from pmme._types import FloatArray, Tensor

#: Along an axis, the sd of the draws times that of their gradients is 1 if the posterior is normal.
#: Below this, a bend would mostly follow chance.
_NOT_NORMAL = 1.2
#: The bounds of an axis's log scale, its lean, its corner, and the log of that corner's width. They
#: keep its slopes within a ratio of 40, and its corner among the draws and wider than a step.
_BOUNDS = [-3, -0.95, -2, -0.5], [3, 0.95, 2, 1]
#: As if this many draws were of independent normals, which settles the axes that few draws miss.
_PRIOR_DRAWS = 1.0


class Bend(NamedTuple):
    """A hyperbola, whose slope turns from 1 - `lean` to 1 + `lean` at `corner`."""

    lean: Tensor
    corner: Tensor
    squared_width: Tensor

    def __call__(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Give its height and its slope."""
        radius = np.sqrt((z - self.corner) ** 2 + self.squared_width)
        return z + self.lean * radius, 1 + self.lean * (z - self.corner) / radius

    def inverse(self, height: Tensor) -> Tensor:
        beyond, product = height - self.corner, 1 - self.lean**2
        radius = np.sqrt(beyond**2 + product * self.squared_width)
        return self.corner + (beyond - self.lean * radius) / product


class Flow(NamedTuple):
    """A point is `centre + matrix @ bend(z)`."""

    centre: FloatArray
    matrix: FloatArray
    bend: Bend

    @classmethod
    def around(cls, centre: FloatArray) -> "Flow":
        zeros = np.zeros(len(centre))
        return cls(centre, np.eye(len(centre)), Bend(zeros, zeros, zeros + 1))

    def point(self, z: Tensor) -> Tensor:
        return self.centre + self.matrix.dot(self.bend(z)[0])

    def with_z(self, z: FloatArray) -> FloatArray:
        """Give z, and then the flow as `apply_flow` takes it."""
        return np.vstack([z, self.centre, *self.bend, self.matrix]).ravel()


def apply_flow(z: Tensor, packed: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Give the point, and the log of the Jacobian up to a constant."""
    rows = packed.reshape((-1, size))
    flow = Flow(rows[0], rows[4:], Bend(rows[1], rows[2], rows[3]))
    return flow.point(z), pt.log(flow.bend(z)[1]).sum()


def learn_flow(points: FloatArray, gradients: FloatArray) -> Flow:
    """Bring the gradients as near as may be to a standard normal's: the least Fisher divergence."""
    centre, size = points.mean(axis=0), points.shape[1]
    scale = np.sqrt(points.std(axis=0) / gradients.std(axis=0))
    points, gradients = (points - centre) / scale, gradients * scale
    spread, pull = (
        (a.T @ a + _PRIOR_DRAWS * np.eye(size)) / (len(a) + _PRIOR_DRAWS)
        for a in (points, gradients)
    )
    # On these axes both are diagonal, and equal.
    squares, axes = linalg.eigh(pull, np.linalg.inv(spread))
    axes = axes * squares**-0.25
    heights, gradients = np.linalg.solve(axes, points.T), (gradients @ axes).T

    fits = np.zeros((size, 5))
    for k in np.flatnonzero(squares > _NOT_NORMAL**2):
        fits[k] = _fit_axis(heights[k], gradients[k])
    shift, log_scale, lean, corner, log_width = fits.T
    axes = scale[:, None] * axes
    bend = Bend(lean, corner, np.exp(2 * log_width))
    return Flow(centre + axes @ shift, axes * np.exp(log_scale), bend)


def _fit_axis(heights: FloatArray, gradients: FloatArray) -> FloatArray:
    def misfit(parameters: FloatArray) -> FloatArray:
        shift, log_scale, lean, corner, log_width = parameters
        bend, scale = Bend(lean, corner, np.exp(2 * log_width)), np.exp(log_scale)
        z = bend.inverse((heights - shift) / scale)
        slope = bend(z)[1]
        turn = lean * bend.squared_width / ((z - corner) ** 2 + bend.squared_width) ** 1.5 / slope
        return gradients * scale * slope + turn + z

    bounds = [-np.inf, *_BOUNDS[0]], [np.inf, *_BOUNDS[1]]
    return optimize.least_squares(misfit, np.zeros(5), bounds=bounds, ftol=1e-3).x
