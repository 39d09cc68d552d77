"""Run the spline methods, and record what they find."""

from dataclasses import replace
from typing import Any

import numpy as np

from pmme._bayesian.ends import hold_ends
from pmme._bayesian.sampling import Draws
from pmme._bayesian.survey import stretch_draws
from pmme._frequentist.bootstrap import spline_resampler
from pmme._frequentist.estimate import effective_dof
from pmme._frequentist.mode import Mode
from pmme._frequentist.noisy.stages import without_noise
from pmme._frequentist.regression.pooling import Disagreement
from pmme._frequentist.solvers import solver_for
from pmme._inputs.observations import Observations
from pmme._model.coefficients import spline_parts
from pmme._model.factors import Factors
from pmme._model.spec import Spec
from pmme._numerics.threads import one_blas_thread
from pmme._results.fit import Solution
from pmme._results.record import NORMAL, POSTERIOR, PosteriorRecord, Record
from pmme._splines.prior import Prior
from pmme._types import FloatArray
from pmme._units.objective import unit_log_likelihood
from pmme._units.problem import Problem, build_problem


class Splines:
    """The spline methods for one problem. They all start from its mode, which is found once."""

    def __init__(self, problem: Problem) -> None:
        self.unfitted, self._solver = problem, solver_for(problem)

    @classmethod
    def build(cls, spec: Spec, data: Observations, factors: Factors | None = None) -> "Splines":
        with one_blas_thread():
            if data.noisy and not (factors and factors.noisy):
                data, factors = without_noise(spec, data, _build)
            return cls(_build(spec, data, factors))

    def for_likelihood(self) -> "Splines":
        """Give those for the likelihood's mode and posterior, whose noise may need more terms."""
        problem = self.unfitted
        factors = problem.factors.for_likelihood()
        return (
            self if factors is problem.factors else self.build(problem.spec, problem.data, factors)
        )

    @property
    def problem(self) -> Problem:
        """The problem in the columns of `mode`, which are chosen with the curve's smoothing."""
        with one_blas_thread():
            return self._solver.problem

    @property
    def mode(self) -> Mode:
        with one_blas_thread():
            return self._solver.mode

    def solve(self, method: str, options: dict[str, Any]) -> Solution:
        with one_blas_thread():
            if method == "likelihood":
                estimate = self._solver.at_mode()
            else:
                estimate = self._solver.default(options.get("working_density"))
            problem, details = self.problem, self._details(self._solver.prior) | estimate.details
        parts, natural = spline_parts(problem.prior)
        record = Record(
            method=method,
            spec=problem.spec,
            data=problem.data,
            factors=problem.factors,
            parts=parts,
            point=natural @ estimate.point,
            converged=bool(estimate.converged and np.isfinite(estimate.variance.total).all()),
            dof=float(estimate.dof),
            uncertainty=NORMAL,
            covariance=natural @ estimate.variance.total @ natural.T,
            options=options,
            details=details,
        )
        errors = record.noisy_errors()
        record = replace(record, covariance=np.asarray(record.covariance) + errors @ errors.T)
        refit = spline_resampler(problem.units, estimate)

        def resample(rng: np.random.Generator) -> FloatArray | None:
            point = refit(rng)
            return None if point is None else _with_noisy_errors(natural @ point, errors, rng)

        def log_scores() -> FloatArray:
            values = unit_log_likelihood(problem, estimate.point)
            fitted, left_out = problem.to_rows(np.array([values, values - estimate.optimism()]))
            return fitted - problem.data.leverage * (fitted - left_out)

        return Solution(record, resample, log_scores)

    def disagreement(self, point: FloatArray) -> Disagreement:
        return self._solver.disagreement(point)

    def record_posterior(self, draws: Draws) -> Record:
        return self.record_draws(stretch_draws(draws, self.problem, self.mode))

    def widened(self, record: Record) -> Record:
        """Add to a posterior's draws the doubt about the law of any noisy covariates.

        That comes after the diagnostics, which independent noise would flatter.
        """
        assert record.draws is not None
        rng = np.random.default_rng(0)
        return replace(record, sample=_with_noisy_errors(record.draws, record.noisy_errors(), rng))

    def record_draws(self, draws: Draws) -> Record:
        problem, prior = self.problem, self.mode.prior
        if (roughness := draws.scalars.get(f"{problem.spec.target}_roughness")) is not None:
            block = replace(
                prior.blocks[problem.spec.target], roughness=float(np.median(roughness))
            )
            prior = prior.updated({problem.spec.target: block})
        factor, (parts, natural) = self.mode.inverse_factor_under(prior), spline_parts(prior)
        vectors, density = draws.coefficients @ natural.T, slice(parts["density"].size)
        vectors[..., density] = hold_ends(vectors[..., density], problem)
        return PosteriorRecord(
            method="bayes",
            spec=problem.spec,
            data=problem.data,
            factors=problem.factors,
            parts=parts,
            point=vectors.mean(axis=(0, 1)),
            converged=True,
            dof=effective_dof(prior, factor @ factor.T, problem.spec.target),
            uncertainty=POSTERIOR,
            sample=vectors,
            options={"sampler": draws.attrs},
            details=self._details(prior),
            scalars=draws.scalars,
            sample_stats=draws.sample_stats,
            log_prior=draws.log_prior,
        )

    def _details(self, prior: Prior) -> dict[str, Any]:
        block = prior.blocks[self.problem.spec.target]
        assert block.basis is not None
        smoothing = self.problem.spec.smoothing
        return {
            "interior knots": len(block.basis.interior),
            "smoothing": block.roughness**-2 if smoothing is None else smoothing,
        }


def _build(spec: Spec, data: Observations, factors: Factors | None) -> Problem:
    return build_problem(spec, data, factors=factors, pilot=_pilot)


def _with_noisy_errors(
    draws: FloatArray, errors: FloatArray, rng: np.random.Generator
) -> FloatArray:
    return draws + rng.standard_normal((*draws.shape[:-1], errors.shape[1])) @ errors.T


def _pilot(problem: Problem) -> dict[str, FloatArray]:
    return problem.prior.split(solver_for(problem).rough_point)
