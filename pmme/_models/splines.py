"""Run the spline methods, and record what they find."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pmme._inference.bootstrap import spline_resampler
from pmme._inference.calibration import Calibration, calibrate, joint_mode
from pmme._inference.estimate import Estimate, estimate_at_mode, mode_dof
from pmme._inference.mode import Mode, density_mode
from pmme._inference.objective import cell_log_likelihood
from pmme._inference.pooling import complete, disagreement, largest_effect_gap, pool
from pmme._inference.prior import Prior
from pmme._inference.problem import Problem
from pmme._inference.sampling import Draws
from pmme._inference.semiparametric import solve_equation
from pmme._inference.threads import one_blas_thread
from pmme._results.fit import Solution
from pmme._results.record import NORMAL, POSTERIOR, Record, spline_parts
from pmme._types import FloatArray


class Splines:
    """The spline methods for one problem. They all start from its mode, which is found once."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @property
    def mode(self) -> Mode:
        return self._start[0]

    @cached_property
    def _start(self) -> tuple[Mode, Calibration | None]:
        with one_blas_thread():
            if self.problem.spec.family is None:
                return density_mode(self.problem), None
            calibration = calibrate(self.problem)
            return joint_mode(calibration), calibration

    def solve(self, method: str, options: dict[str, Any]) -> Solution:
        problem, details = self.problem, self._details(self.mode.prior)
        with one_blas_thread():
            if method == "semiparametric":
                estimate, more = self._semiparametric(options.get("working_density"))
                details |= more
            else:
                estimate = estimate_at_mode(problem, self.mode)
        parts, natural = spline_parts(problem.prior)
        record = Record(
            method,
            problem.spec,
            problem.data,
            problem.scales,
            parts,
            natural @ estimate.point,
            converged=bool(estimate.converged and np.isfinite(estimate.covariance).all()),
            dof=float(estimate.dof),
            uncertainty=NORMAL,
            covariance=natural @ estimate.covariance @ natural.T,
            options=options,
            details=details,
        )
        refit = spline_resampler(problem.cells, estimate)

        def resample(rng: np.random.Generator) -> FloatArray | None:
            point = refit(rng)
            return None if point is None else natural @ point

        def log_scores() -> FloatArray:
            return problem.to_rows(cell_log_likelihood(problem, estimate.point) - estimate.optimism)

        return Solution(record, resample, log_scores)

    def _semiparametric(self, working: FloatArray | None) -> tuple[Estimate, dict[str, Any]]:
        """`working` has the working density at the centres of equal cells, if it is given."""
        problem, (mode, calibration) = self.problem, self._start
        assert calibration is not None
        log_working = None
        if working is not None:
            centres = (np.arange(len(working)) + 0.5) / len(working)
            log_working = np.log(np.interp(problem.nodes, centres, working))
        fit, ridge = solve_equation(problem, mode, log_working)
        details = {"working density": "estimated" if working is None else "given", "ridge": ridge}
        # A given working density, or no smoothing, asks for the paper's root as it is.
        if working is None and problem.spec.smoothing != 0:
            fit, details["trust in the root"] = pool(fit, calibration, mode)
        return complete(problem, mode, fit), details

    def disagreement(self, point: FloatArray) -> tuple[float, float]:
        """Say how far a curve, and its covariates' effects, are from the calibration's."""
        mode, calibration = self._start
        if calibration is None or self.problem.spec.smoothing == 0:
            return 0.0, 0.0
        steady, curve = calibration.linearise(), point[calibration.curve]
        return disagreement(steady, mode, curve), largest_effect_gap(steady, self.problem, curve)

    def record_draws(self, draws: Draws) -> Record:
        problem, prior = self.problem, self.mode.prior
        if (roughness := draws.scalars.get(f"{problem.target}_roughness")) is not None:
            block = replace(prior.blocks[problem.target], roughness=float(np.median(roughness)))
            prior = prior.updated({problem.target: block})
        parts, natural = spline_parts(prior)
        vectors = draws.coefficients @ natural.T
        return Record(
            "bayes",
            problem.spec,
            problem.data,
            problem.scales,
            parts,
            vectors.mean(axis=(0, 1)),
            converged=True,
            dof=mode_dof(replace(self.mode, prior=prior), problem.target),
            uncertainty=POSTERIOR,
            sample=vectors,
            options={"sampler": draws.attrs},
            details=self._details(prior),
            scalars=draws.scalars,
            sample_stats=draws.sample_stats,
        )

    def _details(self, prior: Prior) -> dict[str, Any]:
        block = prior.blocks[self.problem.target]
        assert block.basis is not None
        smoothing = self.problem.spec.smoothing
        return {
            "interior knots": len(block.basis.interior),
            "smoothing": block.roughness**-2 if smoothing is None else smoothing,
        }
