"""A problem's log-likelihood and its derivatives, summed over the batches."""

from typing import NamedTuple

import numpy as np

from pmme._graphs.derivatives import derivatives
from pmme._graphs.evaluate import numeric
from pmme._graphs.likelihood import log_likelihood
from pmme._inference.problem import Problem
from pmme._types import FloatArray

_log_likelihood = numeric(log_likelihood)
_derivatives = numeric(derivatives)


class Expansion(NamedTuple):
    """`scores` has a row for each cell, and `information` is minus the Hessian."""

    value: float
    scores: FloatArray
    gradient: FloatArray
    information: FloatArray


def cell_log_likelihood(problem: Problem, point: FloatArray) -> FloatArray:
    coefficients = problem.prior.split(point)
    batches = problem.cells.batches
    return np.concatenate([_log_likelihood(problem.design, coefficients, b) for b in batches])


def expand(problem: Problem, point: FloatArray) -> Expansion:
    coefficients = problem.prior.split(point)
    parts = [_derivatives(problem.design, coefficients, b) for b in problem.cells.batches]
    values, scores, hessians = zip(*parts, strict=True)
    stacked, information = np.vstack(scores), -np.sum(hessians, axis=0)
    return Expansion(float(sum(values)), stacked, problem.cells.counts @ stacked, information)
