"""The likelihood in a PyMC model, whose draws reach far rougher densities than a mode does."""

import numpy as np
import pytensor.tensor as pt

from pmme._model.likelihood.design import LOG_WEIGHT
from pmme._model.likelihood.product import log_likelihood
from pmme._model.population.base import DENSITY
from pmme._numerics.logs import peak
from pmme._types import Tensor
from pmme._units.many_points import whole_batch
from pmme._units.problem import Problem

#: An end of the support counts once its density is this many times that at the nearest centre. An
#: end that holds rows never rises so fast, and would diverge at a lower limit.
_RISE_SEEN = 20.0
#: The end's share of a cell, in Simpson's rule.
_END_SHARE = 1 / 6


def unit_log_likelihood(problem: Problem, vector: Tensor, z: Tensor) -> Tensor:
    batch = whole_batch(problem.units, z)
    coefficients = problem.prior.split(vector)
    values = log_likelihood(problem.design, coefficients, batch)
    return values - pt.log1p(_mass_beyond_cells(problem, coefficients[DENSITY]))


def _mass_beyond_cells(problem: Problem, coefficients: Tensor) -> Tensor:
    """Give the mass that the cells miss at the two ends of the support, over that which they hold.

    The cells see a log density only at their centres. A rough one can soar beyond the last centre,
    so some draws would put most of X at an end that no row is near.
    """
    if problem.factors.population.given:
        return np.float64(0)
    design, block = problem.design, problem.prior.blocks[DENSITY]
    assert block.basis is not None
    log_widths = design.constants[LOG_WEIGHT]
    logs = pt.dot(design.terms[DENSITY].at_average(LOG_WEIGHT), coefficients) + log_widths
    ends = pt.dot(block.basis.design(np.array([0.0, 1.0])) @ block.columns, coefficients)
    top = peak(logs)
    masses, at_ends = pt.exp(logs - top), pt.exp(ends + log_widths[[0, -1]] - top)
    excess = pt.maximum(at_ends - _RISE_SEEN * masses[[0, -1]], 0)
    return _END_SHARE * excess.sum() / masses.sum()
