"""The semiparametric estimating function, S* - E*{a(X) | W, Y}, of the paper's section 2.2.

The design's density terms hold the working density. Every other term has its components.
"""

import numpy as np
import pytensor.tensor as pt

from pmme._graphs.derivatives import links, node_scores, stack_scores
from pmme._graphs.likelihood import (
    LOG_WEIGHT,
    Batch,
    Design,
    Mixture,
    Table,
    Term,
    add,
    local_parameters,
    log_response,
    mix,
    posterior,
)
from pmme._types import Tensor


def response_terms(design: Design) -> dict[str, Term]:
    return {name: term for name, term in design.terms.items() if term.local != LOG_WEIGHT}


def working_score(
    design: Design, coefficients: dict[str, Tensor], mixture: Mixture, batch: Batch
) -> dict[str, Tensor]:
    """Give S* for each cell."""
    chain = links(design, local_parameters(design, coefficients), mixture, batch.y)
    return node_scores(response_terms(design), chain, mixture, batch)


def solve_correction(
    design: Design, coefficients: dict[str, Tensor], table: Table, y_weights: Tensor, ridge: Tensor
) -> dict[str, Tensor]:
    """Solve A a = H B for a(x) at the nodes, integrating over a table of every (w, y).

    The table's kernel sums to 1 over w. A is close to singular, so it gets a ridge.
    """
    assert design.family is not None
    mixture = mix(design, coefficients, table)
    y = table.y[:, None]
    response = add([pt.exp(log_response(design.family, y, c)) for c in mixture.components])
    response = response * y_weights[:, None] + np.float64(1e-300)
    response = response / response.sum(axis=0)
    given_x = table.times_kernel(response).T

    matrix_a = pt.dot(given_x, posterior(mixture, table))
    scores = working_score(design, coefficients, mixture, table)
    # Row i of H B is E(S* | X = x_i), which is cheaper to get from S* than by forming H.
    matrix_hb = pt.dot(given_x, pt.concatenate(list(scores.values()), axis=1))
    a = pt.linalg.solve(matrix_a + ridge * pt.identity_like(matrix_a), matrix_hb)
    sizes = [score.shape[1] for score in scores.values()]
    ends = [sum(sizes[:k]) for k in range(len(sizes) + 1)]
    return {name: a[:, ends[k] : ends[k + 1]] for k, name in enumerate(scores)}


def estimating_function(
    design: Design,
    coefficients: dict[str, Tensor],
    batch: Batch,
    corrections: dict[str, Tensor],
    strata: Tensor,
) -> Tensor:
    """Give the estimating function for each cell.

    `corrections` stacks a(x) for several strata, and `strata` gives each cell's weight on each.
    """
    mixture = mix(design, coefficients, batch)
    # The exact a(X) has mean 0 under the working density. Taking off the mean of the interpolated
    # one leaves the error of interpolation only a second-order effect.
    update = posterior(mixture, batch) - batch.at_y(pt.exp(mixture.log_prior))
    spread = (strata[:, :, None] * update[:, None, :]).reshape((update.shape[0], -1))
    corrected = {
        name: score - pt.dot(spread, corrections[name])
        for name, score in working_score(design, coefficients, mixture, batch).items()
    }
    return stack_scores(response_terms(design), corrected, batch)
