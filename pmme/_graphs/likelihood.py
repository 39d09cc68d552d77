"""The likelihood of the observed data, with X summed out on a grid.

A cell of the data has likelihood sum_j f_U(w - x_j) p_j f(y | x_j). The MAP fits, the estimating
equation and the sampler are all built on `mix`.
"""

import functools
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pmme._graphs.density import log_normalise, peak
from pmme._graphs.families import Family
from pmme._types import Tensor

#: The local parameter that holds the unnormalised log density of X.
LOG_WEIGHT = "log_weight"

ERROR_SD_POINTS = np.linspace(-4.5, 4.5, 7)


class Term(NamedTuple):
    """How a vector of coefficients adds to one local parameter, such as "eta", at each node.

    It adds `nodes @ coefficients`, or its one coefficient if `nodes` is None. A term `by_row` has
    one column of `nodes`, which it scales by `covariates @ coefficients`.
    """

    local: str
    nodes: Tensor = None
    by_row: bool = False


class Design(NamedTuple):
    """The model: its family (None for a density), its terms, and constants to add to them."""

    family: Family | None
    terms: dict[str, Term]
    constants: dict[str, Tensor]


class Batch(NamedTuple):
    """Cells of data, each with a count, a row of `kernel` and an entry of `y`.

    The indexes pick those for binned data. Without them, each row of the data is its own cell.
    """

    kernel: Tensor
    counts: Tensor
    y: Tensor = None
    covariates: Tensor = None
    w_index: Tensor = None
    y_index: Tensor = None

    def at_w(self, values: Tensor) -> Tensor:
        return values if self.w_index is None else values[self.w_index]

    def at_y(self, values: Tensor) -> Tensor:
        shared = self.y_index is None or values.type.broadcastable[0]
        return values if shared else values[self.y_index]

    def times_kernel(self, values: Tensor) -> Tensor:
        """Multiply a function of (y, x_j) by the kernel, for each cell and node."""
        return self.at_w(self.kernel) * self.at_y(values)

    def sum_nodes(self, values: Tensor, columns: Tensor) -> Tensor:
        """Sum that product times each column over the nodes."""
        return pt.dot(self.times_kernel(values), columns)


class Table(Batch):
    """A batch of every pair of a w and a y, with y running fastest. Its products are cheaper."""

    def times_kernel(self, values: Tensor) -> Tensor:
        return (self.kernel[:, None, :] * values).reshape((-1, self.kernel.shape[1]))

    def sum_nodes(self, values: Tensor, columns: Tensor) -> Tensor:
        spread = (values.T[:, :, None] * columns[:, None, :]).reshape((columns.shape[0], -1))
        return pt.dot(self.kernel, spread).reshape((-1, columns.shape[1]))


class Mixture(NamedTuple):
    """The pieces of the likelihood. The last axis of a matrix is over the nodes.

    `components` holds the response's law, and `joint` each one's p_j f(y | x_j), scaled row by row
    to avoid underflow. `likelihood` has the same scaling.
    """

    log_prior: Tensor
    components: list[dict[str, Tensor]]
    joint: list[Tensor]
    likelihood: Tensor
    log_likelihood: Tensor


def local_parameters(design: Design, coefficients: dict[str, Tensor]) -> dict[str, Tensor]:
    """Give each local parameter at each node, for a row with average covariates."""
    at = {name: c[None, :] if c.ndim else c for name, c in design.constants.items()}
    for name, term in design.terms.items():
        if term.nodes is None:
            at[term.local] = coefficients[name][0]
        elif not term.by_row:
            at[term.local] = pt.dot(term.nodes, coefficients[name])[None, :]
    return at


def shift_rows(
    design: Design, coefficients: dict[str, Tensor], covariates: Tensor, at: dict[str, Tensor]
) -> dict[str, Tensor]:
    """Add the covariates' terms, which gives the parameters that they move a row each."""
    return at | {
        term.local: at[term.local]
        + pt.dot(covariates, coefficients[name])[:, None] * term.nodes[:, 0]
        for name, term in design.terms.items()
        if term.by_row and covariates is not None and term.local in at
    }


def conditionals(
    design: Design, coefficients: dict[str, Tensor], covariates: Tensor = None
) -> tuple[Tensor, list[dict[str, Tensor]]]:
    """Give log p_j and the components of Y given x_j, for each row of the covariates."""
    at = local_parameters(design, coefficients)
    components = design.family.components(at) if design.family else []
    density, *components = (
        shift_rows(design, coefficients, covariates, c) for c in [at, *components]
    )
    return log_normalise(density[LOG_WEIGHT]), components


def log_response(family: Family, y: Tensor, component: dict[str, Tensor]) -> Tensor:
    value = family.log_prob(y, component)
    return value + component["log_share"] if "log_share" in component else value


def mix(design: Design, coefficients: dict[str, Tensor], batch: Batch) -> Mixture:
    log_prior, components = conditionals(design, coefficients, batch.covariates)
    log_joint = [log_prior]
    if design.family:
        y = batch.y[:, None]
        log_joint = [log_prior + log_response(design.family, y, c) for c in components]
    top = functools.reduce(pt.maximum, map(peak, log_joint))
    joint = [pt.exp(part - top) for part in log_joint]
    if batch.y_index is not None:
        # Binned cells share their factors, so one matrix product sums out X for all of them.
        table = pt.dot(batch.kernel, add(joint).T)
        likelihood = table.ravel()[batch.w_index * table.shape[1] + batch.y_index]
    elif joint[0].type.broadcastable[0]:
        likelihood = pt.dot(batch.kernel, joint[0][0])
    else:
        likelihood = (batch.kernel * add(joint)).sum(axis=1)
    total = pt.log(likelihood) + batch.at_y(top)[:, 0]
    return Mixture(log_prior, components, joint, likelihood, total)


def log_likelihood(design: Design, coefficients: dict[str, Tensor], batch: Batch) -> Tensor:
    """Give each cell's log-likelihood, for one observation."""
    return mix(design, coefficients, batch).log_likelihood


def blend_kernels(kernels: Tensor, z: Tensor) -> Tensor:
    """Give the kernel when the log error sd is `z` standard errors from its estimate.

    `kernels` are those at `ERROR_SD_POINTS`. Mixing them is smooth in z for any error law, even one
    without a differentiable distribution function, and gives a true density.
    """
    weights = pt.exp(log_normalise(-pt.square(z - ERROR_SD_POINTS) / 2))
    return pt.dot(weights, kernels.reshape((len(ERROR_SD_POINTS), -1))).reshape(
        kernels.shape[1:], ndim=2
    )


def posterior(mixture: Mixture, batch: Batch) -> Tensor:
    """Give the probability of each node, given each cell."""
    return batch.times_kernel(add(mixture.joint)) * (1 / mixture.likelihood)[:, None]


def add(terms: list[Tensor]) -> Tensor:
    return functools.reduce(pt.add, terms)
