"""The mode of a model that has no mean to calibrate, as when y is censored. It starts flat."""

from dataclasses import replace

import numpy as np

from pmme._frequentist.envelope import adapt_curve, envelope_odds
from pmme._frequentist.mode import Mode, find_mode
from pmme._frequentist.readings import fit_readings
from pmme._numerics.progress import tick
from pmme._splines.prior import Prior
from pmme._types import FloatArray
from pmme._units.objective import unit_log_likelihood
from pmme._units.problem import Problem


def with_best_shape(problem: Problem, prior: Prior, point: FloatArray) -> FloatArray:
    """Give the most probable of `point`, and of that with each starting shape of the noise."""
    assert problem.spec.family is not None
    starts = [point]
    for shape in problem.spec.family.starting_shapes:
        starts.append(start := point.copy())
        for name, value in shape.items():
            start[prior.slices[name]] = prior.mean[prior.slices[name]]
            start[prior.slices[name].start] = value

    def log_posterior(start: FloatArray) -> float:
        value = problem.units.counts @ unit_log_likelihood(problem, start)
        return float(value + prior.log_density(start))

    return max(starts, key=log_posterior) if len(starts) > 1 else point


def mode_from_flat(problem: Problem) -> tuple[Problem, Mode]:
    """Give the problem in the curve's columns that the smoothing chose, and the mode in those."""
    readings = fit_readings(problem.readings_alone()[0])
    tick("the likelihood")
    prior = problem.prior.updated(readings.mode.prior.blocks)
    rest = problem.prior.only(tuple(n for n in prior.terms if n not in readings.mode.prior.terms))
    start = np.r_[readings.mode.point, rest.mean]
    mode = find_mode(problem, prior, start, adapt=list(rest.blocks))
    # The noise's shape shows only once there is a curve.
    if (start := with_best_shape(problem, mode.prior, mode.point)) is not mode.point:
        mode = find_mode(problem, mode.prior, start, adapt=list(rest.blocks))
    if mode.converged and envelope_odds(problem):
        problem, start = adapt_curve(
            problem, mode.prior, mode.point, mode.likelihood, readings.masses
        )
        prior = mode.prior.updated({"curve": problem.prior.blocks["curve"]})
        mode = find_mode(problem, prior, start)
    shifts = tuple(np.r_[shift, 0 * rest.mean] for shift in readings.mode.alternatives)
    return problem, replace(mode, alternatives=shifts)
