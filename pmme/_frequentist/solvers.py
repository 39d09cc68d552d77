"""The frequentist fits of each kind of problem. Fits of one problem share its mode."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pmme._frequentist.estimate import Estimate, estimate_at_mode
from pmme._frequentist.joint import mode_from_flat
from pmme._frequentist.mode import Mode
from pmme._frequentist.readings import fit_readings
from pmme._frequentist.regression.calibration import Calibration, calibrate, joint_mode
from pmme._frequentist.regression.completion import complete
from pmme._frequentist.regression.pooling import Disagreement, disagreement, pool, trust_in
from pmme._frequentist.regression.root import solve_equation
from pmme._messages import ROOT_WEIGHT
from pmme._splines.prior import Prior
from pmme._types import FloatArray
from pmme._units.problem import CURVE, Problem

#: The root lies near the mode. If the mode earns less trust than this, the noise law misfits so
#: badly that the root would have no say, and it is slow to find, so it is not sought.
_NO_TRUST = 1e-3


@dataclass(frozen=True, eq=False)
class Solver:
    """The fit of a density: the mode of the readings' likelihood. Subclasses add a response."""

    unfitted: Problem

    @property
    def problem(self) -> Problem:
        """The problem in the columns of `mode`, which are chosen with a curve's smoothing."""
        return self.unfitted

    @cached_property
    def mode(self) -> Mode:
        return fit_readings(self.unfitted).mode

    @property
    def prior(self) -> Prior:
        """It has the smoothing that was chosen for the spline that the user is after."""
        return self.mode.prior

    @property
    def rough_point(self) -> FloatArray:
        """The coefficients of the quickest consistent fit."""
        return self.mode.point

    def at_mode(self) -> Estimate:
        return estimate_at_mode(self.problem, self.mode)

    def default(self, working_density: FloatArray | None) -> Estimate:
        return self.at_mode()

    def disagreement(self, point: FloatArray) -> Disagreement:
        """Say how far another fit's coefficients are from a fit that needs no noise law."""
        return Disagreement(0.0, 0.0)


class LikelihoodSolver(Solver):
    @cached_property
    def _found(self) -> tuple[Problem, Mode]:
        return mode_from_flat(self.unfitted)

    @property
    def problem(self) -> Problem:
        return self._found[0]

    @property
    def mode(self) -> Mode:
        return self._found[1]


class RegressionSolver(Solver):
    def default(self, working_density: FloatArray | None) -> Estimate:
        """Take the four steps of docs/method.md.

        `working_density` has its values at the centres of equal cells, if the user gave one.
        """
        # 1. Fit the readings alone, then the curve by least squares on the mean that they imply.
        calibration, units = self.calibration, self.problem.units
        # 2. Maximise the joint likelihood from there.
        mode = self.working_mode
        pooled = working_density is None and self.problem.spec.smoothing != 0
        details: dict[str, Any] = {
            "working density": "estimated" if working_density is None else "given"
        }
        if pooled and (trust := self._trust_in_mode) < _NO_TRUST:
            fit, details["ridge"], details[ROOT_WEIGHT] = calibration.curve_fit, np.nan, trust
        else:
            # 3. Solve the estimating equation from that mode.
            fit, details["ridge"] = solve_equation(
                self.problem, mode, calibration.readings, working_density
            )
            # 4. Pool the root with the calibration, unless the user asked for the paper's root.
            if pooled:
                fit, details[ROOT_WEIGHT] = pool(fit, calibration.curve_fit, mode, units)
        return replace(complete(fit, calibration, mode), details=details)

    @property
    def _trust_in_mode(self) -> float:
        mode = self.working_mode
        return trust_in(mode.point[mode.prior.within(CURVE)], self.calibration.curve_fit, mode)

    @cached_property
    def calibration(self) -> Calibration:
        return calibrate(self.unfitted)

    @cached_property
    def mode(self) -> Mode:
        return joint_mode(self.calibration)

    @cached_property
    def working_mode(self) -> Mode:
        """The mode that the default fit starts from.

        Its noise law does not vary with covariates. Where the noise does, they would reshape X to
        mimic that, so the fit to the readings is held.
        """
        if not self.problem.factors.covariates.terms:
            return self.mode
        return joint_mode(self.calibration, len(self.calibration.readings.mode.point))

    @property
    def prior(self) -> Prior:
        return self.calibration.prior

    @property
    def problem(self) -> Problem:
        return self.calibration.problem

    @property
    def rough_point(self) -> FloatArray:
        return self.calibration.point

    def disagreement(self, point: FloatArray) -> Disagreement:
        if self.problem.spec.smoothing == 0:
            return super().disagreement(point)
        return disagreement(self.calibration.curve_fit, self.problem, self.mode, point)


class NoisySolver(RegressionSolver):
    """With noisy covariates each row has its own slope in x, and would need its own a(x). A shared
    one makes the root wild in a large sample, so the default fit is the calibration's."""

    def default(self, working_density: FloatArray | None) -> Estimate:
        estimate = complete(self.calibration.curve_fit, self.calibration, self.working_mode)
        return replace(estimate, details={"estimator": "the calibration, as covariates are noisy"})


def solver_for(problem: Problem) -> Solver:
    if problem.spec.family is None:
        return Solver(problem)
    if not problem.spec.has_mean:
        return LikelihoodSolver(problem)
    return NoisySolver(problem) if problem.factors.covariates.noisy else RegressionSolver(problem)
