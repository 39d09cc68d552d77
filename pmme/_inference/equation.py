"""The paper's estimating function, evaluated for every cell of a problem."""

from dataclasses import dataclass, field

import numpy as np

from pmme._graphs import equation as graphs
from pmme._graphs.evaluate import numeric
from pmme._graphs.likelihood import LOG_WEIGHT, Design
from pmme._inference.problem import Problem
from pmme._inference.strata import Stratum, build_strata
from pmme._types import FloatArray

_solve_correction = numeric(graphs.solve_correction)
_estimating_function = numeric(graphs.estimating_function)


@dataclass(frozen=True, eq=False)
class EstimatingFunction:
    """It has a component for each coefficient of the curve and the noise.

    If `anchor` is set, a(x) is solved there once for each ridge, and not at each point. Under an
    estimated working density that moves the root only to second order, and it makes the equation
    smooth and cheap. The paper's own estimator, unpenalised or with a given density, has none.
    """

    problem: Problem
    design: Design
    strata: list[Stratum | None]
    weights: FloatArray
    ridge: float
    anchor: FloatArray | None
    _anchored: dict[float, dict[str, FloatArray]] = field(default_factory=dict)

    @classmethod
    def build(
        cls, problem: Problem, point: FloatArray, working: FloatArray | None, ridge: float
    ) -> "EstimatingFunction":
        """Use the log density `working` at the nodes, or else the density that `point` holds."""
        design = problem.design
        if working is not None:
            constants = design.constants | {LOG_WEIGHT: working}
            design = Design(design.family, graphs.response_terms(design), constants)
        strata, weights = build_strata(problem, design, problem.prior.split(point))
        anchor = point if working is None and problem.spec.smoothing != 0 else None
        return cls(problem, design, strata, weights, ridge, anchor)

    def __call__(self, point: FloatArray) -> FloatArray:
        coefficients, batches = self.problem.prior.split(point), self.problem.cells.batches
        if self.anchor is not None and self.ridge not in self._anchored:
            self._anchored[self.ridge] = self._corrections(self.anchor)
        corrections = self._anchored.get(self.ridge) or self._corrections(point)
        weights = np.split(self.weights, np.cumsum([len(batch.counts) for batch in batches])[:-1])
        return np.vstack(
            [
                _estimating_function(self.design, coefficients, batch, corrections, strata)
                for batch, strata in zip(batches, weights, strict=True)
            ]
        )

    def _corrections(self, point: FloatArray) -> dict[str, FloatArray]:
        coefficients = self.problem.prior.split(point)
        solved = [self._correction(coefficients, stratum) for stratum in self.strata]
        return {name: np.vstack([a[name] for a in solved]) for name in solved[0]}

    def _correction(
        self, coefficients: dict[str, FloatArray], stratum: Stratum | None
    ) -> dict[str, FloatArray]:
        if stratum is None:
            return {
                name: np.zeros(
                    (self.problem.cells.nodes, 1 if t.by_row else len(coefficients[name]))
                )
                for name, t in graphs.response_terms(self.design).items()
            }
        table, y_weights, shifts = stratum
        ridge = np.array(self.ridge)
        return _solve_correction(self.design, coefficients | shifts, table, y_weights, ridge)
