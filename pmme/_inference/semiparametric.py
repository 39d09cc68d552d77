"""The root of the penalised semiparametric estimating equation."""

from dataclasses import dataclass, replace

import numpy as np

from pmme._graphs import equation as graphs
from pmme._graphs.evaluate import numeric
from pmme._graphs.likelihood import LOG_WEIGHT, Design
from pmme._inference.mode import Mode, invert_positive, positive_part
from pmme._inference.objective import Expansion
from pmme._inference.problem import Problem, T
from pmme._inference.root import Root, find_root
from pmme._inference.strata import Stratum, build_strata
from pmme._types import FloatArray

_solve_correction = numeric(graphs.solve_correction)
_estimating_function = numeric(graphs.estimating_function)


@dataclass(frozen=True, eq=False)
class Equation:
    """The estimating function. `design` has the working density, and `free` the unknowns."""

    problem: Problem
    design: Design
    strata: list[Stratum | None]
    weights: FloatArray
    ridge: float
    free: slice

    @classmethod
    def build(cls, problem: Problem, point: FloatArray, working: FloatArray | None) -> "Equation":
        """Use the log density `working` at the nodes, or else the density that `point` holds."""
        design, rows = problem.design, problem.data.size
        # The ridge leaves a bias in proportion to how wrong the working density is.
        ridge = T["ridge"] / rows
        if working is not None:
            constants = design.constants | {LOG_WEIGHT: working[None, :]}
            design, ridge = Design(design.family, graphs.response_terms(design), constants), 1 / rows
        strata, weights = build_strata(problem, design, problem.prior.split(point))
        free = slice(problem.prior.slices["curve"].start, None)
        return cls(problem, design, strata, weights, ridge, free)

    def __call__(self, point: FloatArray) -> FloatArray:
        """Give the estimating function for each cell."""
        coefficients, cells = self.problem.prior.split(point), self.problem.cells
        solved = [self._correction(coefficients, stratum) for stratum in self.strata]
        corrections = {name: np.vstack([a[name] for a in solved]) for name in solved[0]}
        ends = np.cumsum([len(batch.counts) for batch in cells.batches])
        return np.vstack(
            [
                _estimating_function(self.design, coefficients, batch, corrections, weights)
                for batch, weights in zip(cells.batches, np.split(self.weights, ends), strict=False)
            ]
        )

    def _correction(
        self, coefficients: dict[str, FloatArray], stratum: Stratum | None
    ) -> dict[str, FloatArray]:
        if stratum is None:
            return {
                name: np.zeros((self.problem.cells.nodes, 1 if t.by_row else len(coefficients[name])))
                for name, t in graphs.response_terms(self.design).items()
            }
        table, y_weights, shifts = stratum
        ridge = np.array(self.ridge)
        return _solve_correction(self.design, coefficients | shifts, table, y_weights, ridge)

    def recount(self, counts: FloatArray) -> "Equation":
        return replace(self, problem=replace(self.problem, cells=self.problem.cells.recount(counts)))

    def slope(self, values: FloatArray, expansion: Expansion) -> FloatArray:
        """Estimate minus the Jacobian of the summed equation, whose cells have these `values`.

        An estimating function with mean 0 at every parameter has E(-slope) = E(function * score').
        This is that identity, with the likelihood's Hessian for the part that the two share.
        """
        scores = expansion.scores[:, self.free]
        removed = (scores - values).T * self.problem.cells.counts
        return expansion.information[self.free, self.free] - removed @ scores

    def solve(
        self, start: FloatArray, precision: FloatArray, slope: FloatArray, tolerance: float = 1e-3
    ) -> Root:
        """Find the root near `start`, given the prior's precision and an estimate of the slope."""
        free, counts = self.free, self.problem.cells.counts
        mean, precision = self.problem.prior.mean[free], precision[free]
        curvature = positive_part((slope + slope.T) / 2, precision) + np.diag(precision)
        scale = np.sqrt(np.diag(curvature))
        values, vectors = np.linalg.eigh(curvature / np.outer(scale, scale))
        whiten = vectors / np.sqrt(np.maximum(values, 1e-12)) / scale[:, None]

        def unpack(u: FloatArray) -> FloatArray:
            return np.concatenate([start[: free.start], start[free] + whiten @ u])

        def function(u: FloatArray) -> FloatArray:
            point = unpack(u)
            T["evals"] = T.get("evals", 0) + 1
            try:
                return whiten.T @ (counts @ self(point) - precision * (point[free] - mean))
            except (np.linalg.LinAlgError, ValueError):
                return np.full(len(u), np.nan)

        root = find_root(function, -whiten.T @ (slope + np.diag(precision)) @ whiten, tolerance)
        return Root(unpack(root.point), root.converged)
