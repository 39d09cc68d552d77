"""The root of the paper's estimating equation, with the curve's penalty."""

from dataclasses import dataclass, replace

import numpy as np

from pmme._inference.calibration import CURVE
from pmme._inference.cells import Cells
from pmme._inference.equation import EstimatingFunction
from pmme._inference.estimate import CurveFit, wider_error
from pmme._inference.linalg import inverse_root, invert_positive, make_positive
from pmme._inference.mode import Mode
from pmme._inference.problem import Problem
from pmme._inference.root import Root, find_root
from pmme._types import FloatArray

#: The ridges on A to try in turn, times n. The bias that a ridge leaves is in proportion to how
#: wrong the working density is, so an estimated one can afford much more.
ESTIMATED_RIDGES = (50, 250, 1250, 6250)
GIVEN_RIDGES = (1, 10)
#: A long, thin tail of X makes a(x) unstable however large n is, so these do not shrink.
_LAST_RIDGES = np.array([2.5, 12.5])


@dataclass(frozen=True, eq=False)
class _Equation:
    """The curve's components are solved with the noise held at the `mode`, where `slope` is theirs.

    One Newton step in all the components, by the matrix `response`, then cancels the first-order
    effect of an error in the noise. Solving them all at once would often leave no root.
    """

    function: EstimatingFunction
    mode: Mode
    counts: FloatArray
    slope: FloatArray
    response: FloatArray

    @classmethod
    def at_mode(cls, function: EstimatingFunction, mode: Mode, values: FloatArray) -> "_Equation":
        """Estimate minus the slope from the function's `values` at the mode.

        An estimating function with mean 0 at every parameter has E(-slope) = E(function * score').
        That identity is used here, with the likelihood's Hessian for the part that the two share.
        """
        free, counts = slice(-values.shape[1], None), function.problem.cells.counts
        size = mode.prior.within(CURVE).sum()
        scores, precision = mode.expansion.scores[:, free], mode.prior.precision[free]
        slope = mode.expansion.information[free, free] - (scores - values).T * counts @ scores
        slope[:size, :size] += np.diag(precision[:size])
        projection = np.eye(size, len(slope))
        if size < len(slope):
            noise = make_positive(slope[size:, size:], precision[size:]) + np.diag(precision[size:])
            projection[:, size:] = -slope[:size, size:] @ invert_positive(noise)
        projected = projection @ slope[:, :size]
        scale = np.abs(np.diag(projected))
        inverse = np.linalg.pinv(projected / scale[:, None], rcond=1e-14) / scale
        return cls(function, mode, counts, slope[:size, :size], inverse @ projection)

    def full(self, curve: FloatArray) -> FloatArray:
        point = self.mode.point.copy()
        point[self.mode.prior.within(CURVE)] = curve
        return point

    def total(self, curve: FloatArray, values: FloatArray | None = None) -> FloatArray:
        point = self.full(curve)
        summed = self.counts @ (self.function(point) if values is None else values)
        return summed + self.mode.prior.gradient(point)[-len(summed) :]

    def solve(
        self, start: FloatArray, values: FloatArray | None, tolerance: float, restarts: int
    ) -> Root:
        """Find the root near `start`, where the function has these `values` if they are known."""
        whiten = inverse_root((self.slope + self.slope.T) / 2)

        def function(u: FloatArray) -> FloatArray:
            try:
                total = self.total(start + whiten @ u, None if u.any() else values)
                return whiten.T @ total[: len(u)]
            except (np.linalg.LinAlgError, ValueError):
                # A step far from the root can overflow the matrix A. The next will be shorter.
                return np.full(len(u), np.nan)

        root = find_root(function, -whiten.T @ self.slope @ whiten, tolerance, restarts)
        point = start + whiten @ root.point
        if root.converged and self.response.shape[1] > len(point):
            point = point + self.response @ self.total(point)
        return Root(point, root.converged)


def solve_equation(
    problem: Problem, mode: Mode, working: FloatArray | None
) -> tuple[CurveFit, float]:
    """Solve from the joint mode, and give the ridge at which a root was found too.

    `working` is the log of the working density at the nodes, or None for the mode's density.
    """
    curve = mode.prior.within(CURVE)
    ridges = np.array(ESTIMATED_RIDGES if working is None else GIVEN_RIDGES) / problem.data.size
    if working is None:
        ridges = np.append(ridges, _LAST_RIDGES[ridges[-1] < _LAST_RIDGES])
    function = EstimatingFunction.build(problem, mode.point, working, ridges[0])
    for ridge in ridges:
        function = replace(function, ridge=ridge)
        values = function(mode.point)
        equation = _Equation.at_mode(function, mode, values)
        restarts = 2 if working is not None or ridge == ridges[-1] else 0
        root = equation.solve(mode.point[curve], values, 1e-2, restarts)
        if root.converged:
            break
    values = function(equation.full(root.point))

    def on(cells: Cells) -> tuple[_Equation, FloatArray | None]:
        if cells.errors is problem.cells.errors:
            return replace(equation, counts=cells.counts), values
        other = EstimatingFunction.build(problem.with_cells(cells), mode.point, working, ridge)
        return replace(equation, counts=cells.counts, function=other), None

    def refit(cells: Cells) -> FloatArray | None:
        other, known = on(cells)
        for larger in ridges[ridges >= ridge]:
            other = replace(other, function=replace(other.function, ridge=larger))
            again = other.solve(root.point, known if larger == ridge else None, 0.3, restarts=0)
            if again.converged:
                return again.point
        return None

    response, by_error_sd = equation.response, np.zeros(len(root.point))
    if (cells := wider_error(problem)) is not None:
        by_error_sd = response @ (
            on(cells)[0].total(root.point) - equation.total(root.point, values)
        )
    by_penalty = np.pad(response, ((0, 0), (int(curve.argmax()), 0)))
    # The equation is orthogonal to the density by its construction.
    by_density = np.zeros((len(response), curve.argmax()))
    converged = root.converged and mode.converged
    fit = CurveFit(
        root.point, values @ response.T, by_penalty, by_density, by_error_sd, converged, refit
    )
    return fit, float(ridge)
