"""The moments of Y that the model implies, given X and given W."""

import pytensor.tensor as pt

from pmme._graphs.derivatives import stack_scores
from pmme._graphs.likelihood import (
    LOG_WEIGHT,
    Batch,
    Design,
    add,
    conditionals,
    local_parameters,
    mix,
    posterior,
    shift_rows,
)
from pmme._types import Tensor


def mean_given_w(design: Design, coefficients: dict[str, Tensor], batch: Batch) -> list[Tensor]:
    """Give E(Y | W) for each row of the kernel, its gradient, and E(the curve's columns | W).

    The gradient is in the coefficients of the density and the curve. The noise plays no part.
    """
    assert design.family is not None
    batch = Batch(batch.kernel, None, covariates=batch.covariates)
    weights = posterior(mix(design._replace(family=None), coefficients, batch), batch)
    at = local_parameters(design, coefficients)
    eta = shift_rows(design, coefficients, batch.covariates, at)["eta"]
    at_nodes = design.family.mean(eta)
    mean = (weights * at_nodes).sum(axis=1)
    slopes = {
        LOG_WEIGHT: weights * (at_nodes - mean[:, None]),
        "eta": weights * pt.grad(at_nodes.sum(), eta),
    }
    terms = {name: term for name, term in design.terms.items() if term.local in slopes}
    columns = {name: pt.dot(slopes[term.local], term.nodes) for name, term in terms.items()}
    return [mean, stack_scores(terms, columns, batch), pt.dot(weights, terms["curve"].nodes)]


def outline(design: Design, coefficients: dict[str, Tensor], covariates: Tensor) -> list[Tensor]:
    """Give each node's probability, and each component's mean, peak width and tail width."""
    assert design.family is not None
    log_prior, components = conditionals(design, coefficients, covariates)
    parts = [(design.family.mean(c["eta"]), *design.family.widths(c)) for c in components]
    return [pt.exp(log_prior), parts]


def moments_given_x(
    design: Design, coefficients: dict[str, Tensor], covariates: Tensor
) -> list[Tensor]:
    """Give each node's probability and, for a regression, E(Y | x_j) and E(Y^2 | x_j)."""
    log_prior, components = conditionals(design, coefficients, covariates)
    if (family := design.family) is None:
        return [pt.exp(log_prior)]
    parts = [
        (pt.exp(c.get("log_share", 0.0)), family.mean(c["eta"]), family.variance(c))
        for c in components
    ]
    return [
        pt.exp(log_prior),
        add([share * mean for share, mean, _ in parts]),
        add([share * (variance + mean**2) for share, mean, variance in parts]),
    ]
