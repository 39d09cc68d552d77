"""The paper's estimating function, S* - E*{a(X) | W, Y}, and its Jacobian, for a problem."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pmme._frequentist.regression.strata import ESTIMATED, GIVEN, Stratum, build_strata
from pmme._graphs import numeric
from pmme._model.likelihood import equation
from pmme._model.likelihood.design import LOG_WEIGHT, Batch, Design
from pmme._model.likelihood.equation import correction_of, with_correction
from pmme._numerics.progress import tick
from pmme._types import FloatArray, IntArray
from pmme._units.objective import batch_derivatives, batch_posterior, batch_scores
from pmme._units.problem import CURVE, Problem

Corrections = list[dict[str, FloatArray]]

_solve_correction = numeric(equation.solve_correction)
_correction_gradient = numeric(equation.correction_gradient)


@dataclass(frozen=True, eq=False)
class EstimatingFunction:
    """The function has a component for each coefficient of the curve and the noise.

    If `anchor` is set, a(x) is solved there once for each ridge, and not at each point. Under an
    estimated working density that moves the root only to second order, and it makes the equation
    smooth and cheap. The paper's estimator, unpenalised or with a given density, has no anchor.
    """

    problem: Problem
    design: Design
    strata: list[Stratum]
    ridge: float
    anchor: FloatArray | None
    _anchored: dict[float, Corrections] = field(default_factory=dict)

    @classmethod
    def build(
        cls, problem: Problem, point: FloatArray, working: FloatArray | None, ridge: float
    ) -> "EstimatingFunction":
        """Use the log density `working` at the cells, or else the density that `point` holds."""
        design = problem.design
        if working is not None:
            kept = tuple(n for n, term in design.terms.items() if LOG_WEIGHT not in term.columns)
            weights = {LOG_WEIGHT: design.constants[LOG_WEIGHT] + working}
            design = design.only(kept)._replace(constants=design.constants | weights)
        fineness = ESTIMATED if working is None else GIVEN
        strata = build_strata(problem, design, problem.prior.split(point), fineness)
        anchor = point if working is None and problem.spec.smoothing != 0 else None
        return cls(problem, design, strata, ridge, anchor)

    @property
    def names(self) -> tuple[str, ...]:
        solved = (*CURVE, *self.problem.spec.noise_parameters)
        return tuple(name for name in self.design.terms if name in solved)

    @property
    def size(self) -> int:
        return int(self.problem.prior.within(self.names).sum())

    @property
    def _by_row(self) -> tuple[str, ...]:
        return tuple(name for name in self.names if self.design.terms[name].by_row)

    @cached_property
    def _places_of_a(self) -> IntArray:
        """Give the place of each component's a(x) among the coefficients of `with_correction`."""
        by_row = self.problem.prior.only(self.names).within(self._by_row)
        return np.argsort(np.argsort(~by_row, kind="stable"))

    def recount(self, counts: FloatArray) -> "EstimatingFunction":
        return replace(self, problem=self.problem.with_units(self.problem.units.recount(counts)))

    def __call__(self, point: FloatArray) -> FloatArray:
        """Give the function's value for each unit."""
        values = np.empty((len(self.problem.units.counts), self.size))
        error = self.problem.data.measurement.parameters.priors
        for members, design, *arguments in self._corrected(point):
            scores = batch_scores(
                design, *arguments, tuple(n for n in design.terms if n not in error)
            )
            values[members] = scores[:, -self.size :] - scores[:, self._places_of_a]
        return values

    def linearise(self, point: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Give each unit's value, and the Jacobian of their total in all the coefficients."""
        size, used = self.size, self.problem.prior.within(tuple(self.design.terms))
        values = np.empty((len(self.problem.units.counts), size))
        jacobian = np.zeros((size, len(point)))
        for members, *arguments in self._corrected(point):
            _, scores, hessian = batch_derivatives(*arguments)
            values[members] = scores[:, -size:] - scores[:, self._places_of_a]
            jacobian[:, used] += hessian[-size:, size:] - hessian[self._places_of_a, size:]
        if self.anchor is None and self._has_error:
            jacobian[:, -size:] -= sum(self._through_correction(point, s) for s in self.strata)
        return values, jacobian

    def _corrected(self, point: FloatArray) -> Iterator[tuple[Any, Design, Any, Batch]]:
        """Give each batch's units, then its model with the terms of a(x), as the graphs take it."""
        tick()
        if self.anchor is not None and self.ridge not in self._anchored:
            self._anchored[self.ridge] = self._corrections(self.anchor)
        corrections = self._anchored.get(self.ridge) or self._corrections(point)
        for stratum, a in zip(self.strata, corrections, strict=True):
            model = with_correction(self.design, self.problem.prior.split(point), a)
            for members, batch in self._batches(stratum):
                extra = {correction_of(name): batch.covariates[name] for name in self._by_row}
                yield members, *model, batch._replace(covariates=batch.covariates | extra)

    def _batches(self, stratum: Stratum) -> Iterator[tuple[Any, Batch]]:
        for members, batch in zip(stratum.members, stratum.batches, strict=True):
            yield members, batch._replace(counts=self.problem.units.counts[members])

    @cached_property
    def _has_error(self) -> bool:
        """Without error there is nothing to correct, nor if X's density is known from W."""
        measurement = self.problem.data.sketch(1000).measurement
        return bool(measurement.row_sd.any()) and not self.problem.factors.population.given

    def _corrections(self, point: FloatArray) -> Corrections:
        coefficients, terms = self.problem.prior.split(point), self.design.terms
        if not self._has_error:
            widths = {n: len(coefficients[n]) for n in self.names}
            widths |= {n: terms[n].columns["eta"].shape[1] for n in self._by_row}
            zeros = {n: np.zeros((self.problem.units.grid.size, k)) for n, k in widths.items()}
            return [zeros for _ in self.strata]
        arguments = self.design, coefficients, self.names
        return [_solve_correction(*arguments, s.rule, np.array(self.ridge)) for s in self.strata]

    def _through_correction(self, point: FloatArray, stratum: Stratum) -> FloatArray:
        """Give the Jacobian of a stratum's total of E*{a(X) | W, Y} that is owed to a(x) moving.

        That total is a weighted sum of a(x_j), so each row is one reverse pass through the solve.
        """
        coefficients, ridge = self.problem.prior.split(point), np.array(self.ridge)
        totals: dict[str, Any] = dict.fromkeys(self.names, 0.0)
        for _, batch in self._batches(stratum):
            alone = Batch(
                batch.counts, batch.covariates, np.ones((1, self.problem.units.grid.size))
            )
            working = batch_posterior(
                self.design._replace(law=None, family=None), coefficients, alone
            )
            update = batch_posterior(self.design, coefficients, batch) - working
            for name in self.names:
                z = batch.covariates.get(name, np.ones((len(update), 1)))
                totals[name] = totals[name] + z.T * batch.counts @ update
        arguments = self.design, coefficients, self.names, stratum.rule, ridge
        zeros = {name: 0 * a for name, a in _solve_correction(*arguments).items()}
        rows = []
        for name in self.names:
            columns = np.eye(zeros[name].shape[1])
            for weights in (
                np.outer(total, column) for column in columns for total in totals[name]
            ):
                rows.append(_correction_gradient(*arguments, zeros | {name: weights}))
        return np.array(rows)
