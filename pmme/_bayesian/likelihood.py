"""The likelihood in a PyMC model, whose draws reach far rougher densities than a mode does."""

import numpy as np
import pytensor.tensor as pt

from pmme._model.likelihood.design import LOG_WEIGHT, Batch, Design
from pmme._model.likelihood.product import log_likelihood, posterior
from pmme._model.population.base import DENSITY
from pmme._types import Tensor
from pmme._units.many_points import whole_batch
from pmme._units.problem import Problem

#: The share of a cell that each of its ends has in Simpson's rule.
_END_SHARE = 1 / 6


def unit_log_likelihood(problem: Problem, vector: Tensor, z: Tensor) -> Tensor:
    return log_likelihood(*_arguments(problem, vector, z))


def unit_posterior(problem: Problem, vector: Tensor, z: Tensor) -> Tensor:
    return posterior(*_arguments(problem, vector, z))


def _arguments(problem: Problem, vector: Tensor, z: Tensor) -> tuple[Design, Tensor, Batch]:
    design, coefficients = problem.design, problem.prior.split(vector)
    if not problem.factors.population.given:
        weights = design.constants[LOG_WEIGHT] + _lift_at_ends(problem, coefficients[DENSITY])
        design = design._replace(constants=design.constants | {LOG_WEIGHT: weights})
    return design, coefficients, whole_batch(problem.units, z)


def _lift_at_ends(problem: Problem, coefficients: Tensor) -> Tensor:
    """Give each cell's gain in log weight, if the two outer ones count their ends of the support.

    A cell sees a log density only at its centre. A rough one can soar beyond the last centre, and
    such a draw would put most of X at an end that no row is near.
    """
    block = problem.prior.blocks[DENSITY]
    assert block.basis is not None
    centres = problem.design.terms[DENSITY].at_average(LOG_WEIGHT)
    rises = block.basis.design(np.array([0.0, 1.0])) @ block.columns - centres[[0, -1]]
    lifts = pt.maximum(pt.dot(rises, coefficients) + np.log(_END_SHARE), 0)
    return pt.dot(np.eye(len(centres))[:, [0, -1]], lifts)
