"""Scores and the Hessian of the log-likelihood, from PyTensor's derivatives of its summands.

Differentiating the gradient would cost one pass over the data for each coefficient. Louis's
identity needs only the derivatives of log p_j f(y | x_j), averaged over the posterior of X. Those
are taken in two links of a chain, since only the second is as large as the data:

    local parameters -> a component's arguments -> log f(y | x_j)
"""

from collections.abc import Callable
from typing import NamedTuple

import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph

from pmme._graphs.likelihood import (
    LOG_WEIGHT,
    Batch,
    Design,
    Mixture,
    Term,
    add,
    local_parameters,
    log_response,
    mix,
)
from pmme._types import Tensor

Slopes = dict[str, Tensor]


class Link(NamedTuple):
    """One component's derivatives: of log f in its arguments, and of those in the locals."""

    first: Slopes
    second: dict[str, Slopes]
    inner: dict[str, Slopes]


def _partials(
    formula: Callable[[Slopes], Tensor], at: Slopes, names: list[str], twice: bool = False
) -> tuple[Slopes, dict[str, Slopes]]:
    """Differentiate an elementwise formula, leaving out the derivatives that are identically 0."""
    scalars = {name: pt.dscalar() for name in at}
    one = pt.constant(1.0, dtype="float64")

    def gradient(value: Tensor, names: list[str]) -> Slopes:
        wrt = [scalars[name] for name in names]
        options = {"disconnected_inputs": "ignore", "return_disconnected": "none"}
        slopes = pt.grad(None, wrt, known_grads={value: one}, **options)
        return {name: s for name, s in zip(names, slopes, strict=True) if s is not None}

    first = gradient(formula(scalars), names)
    order = list(first)
    upper = {name: gradient(first[name], order[k:]) for k, name in enumerate(order) if twice}
    listed = [*first.values(), *(value for row in upper.values() for value in row.values())]
    values = iter(vectorize_graph(listed, {scalars[name]: at[name] for name in at}))
    first = {name: next(values) for name in first}
    second: dict[str, Slopes] = {name: {} for name in first}
    for name, row in upper.items():
        for other in row:
            second[name][other] = second[other][name] = next(values)
    return first, second


def _free(design: Design) -> list[str]:
    return sorted({term.local for term in design.terms.values()} - {LOG_WEIGHT})


def links(design: Design, at: Slopes, mixture: Mixture, y: Tensor) -> list[Link]:
    """Differentiate each component. The log density of X enters every one with slope 1."""
    family, result = design.family, []
    for k, component in enumerate(mixture.components or [{}]):
        inner: dict[str, Slopes] = {}
        first: Slopes = {}
        second: dict[str, Slopes] = {}
        if family is not None:
            for name in component:
                argument = lambda s, k=k, name=name: family.components(s)[k][name]  # noqa: E731
                if slopes := _partials(argument, at, _free(design))[0]:
                    inner[name] = slopes
            values = component | {"y": y[:, None]}
            summand = lambda s: log_response(family, s["y"], s)  # noqa: E731
            first, second = _partials(summand, values, list(inner), twice=True)
        result.append(
            Link(first | {LOG_WEIGHT: 1.0}, second, inner | {LOG_WEIGHT: {LOG_WEIGHT: 1.0}})
        )
    return result


def _columns(term: Term, like: Tensor) -> Tensor:
    return pt.ones((like.shape[1], 1), dtype="float64") if term.nodes is None else term.nodes


def _chain(pairs: list[tuple[Link, Slopes]]) -> Slopes:
    """Carry values given for each component's arguments back to the local parameters."""
    parts: dict[str, list[Tensor]] = {}
    for link, values in pairs:
        for argument, value in values.items():
            for local, slope in link.inner[argument].items():
                parts.setdefault(local, []).append(value * slope)
    return {local: add(terms) for local, terms in parts.items()}


def node_scores(
    terms: dict[str, Term], chain: list[Link], mixture: Mixture, batch: Batch
) -> Slopes:
    """Average each term's complete-data score over X, before any scaling by the covariates."""
    pairs = [
        (link, {name: joint * slope for name, slope in link.first.items()})
        for link, joint in zip(chain, mixture.joint, strict=True)
    ]
    weighted = _chain(pairs)
    return {
        name: batch.sum_nodes(weighted[term.local], _columns(term, batch.kernel))
        / mixture.likelihood[:, None]
        for name, term in terms.items()
    }


def stack_scores(terms: dict[str, Term], scores: Slopes, batch: Batch) -> Tensor:
    """Give a matrix of cells by coefficients."""
    columns = [
        scores[name][:, 0][:, None] * batch.covariates if term.by_row else scores[name]
        for name, term in terms.items()
    ]
    return pt.concatenate(columns, axis=1)


def derivatives(design: Design, coefficients: Slopes, batch: Batch) -> tuple[Tensor, ...]:
    """Give the total log-likelihood, each cell's score, and the Hessian."""
    terms, at = design.terms, local_parameters(design, coefficients)
    mixture = mix(design, coefficients, batch)
    total = pt.dot(batch.counts, mixture.log_likelihood)
    chain = links(design, at, mixture, batch.y)
    scores = stack_scores(terms, node_scores(terms, chain, mixture, batch), batch)
    slopes = pt.grad(total, mixture.joint)
    masses = [joint * slope for joint, slope in zip(mixture.joint, slopes, strict=True)]
    moments = _moments(design, at, chain, masses, batch)
    hessian = _assemble(terms, *moments, batch) - pt.dot(scores.T * batch.counts, scores)

    # The density's normaliser is a sum over the nodes too, with the prior for a posterior.
    terms = {name: term for name, term in terms.items() if term.local == LOG_WEIGHT}
    prior = pt.exp(mixture.log_prior)
    counts = batch.counts.sum(keepdims=True) if batch.covariates is None else batch.counts
    centre = stack_scores(terms, {n: pt.dot(prior, term.nodes) for n, term in terms.items()}, batch)
    alone = Design(None, terms, {})
    chain = links(alone, at, mixture._replace(components=[]), None)
    moments = _moments(alone, at, chain, [counts[:, None] * prior], batch)
    normaliser = _assemble(terms, *moments, batch) - pt.dot(centre.T * counts, centre)

    # The density's terms come first, so this spreads their columns over all the coefficients.
    embed = pt.eye(centre.shape[1], scores.shape[1], dtype="float64")
    centre = pt.dot(centre, embed)
    centre = centre[0] if batch.covariates is None else centre
    return total, scores - centre, hessian - pt.dot(embed.T, pt.dot(normaliser, embed))


def _moments(
    design: Design, at: Slopes, chain: list[Link], masses: list[Tensor], batch: Batch
) -> tuple[dict[str, Slopes], dict[str, Slopes]]:
    """Give posterior mass times (second derivative + product of first ones), by pairs of locals.

    The first result is summed over the data. The second is not, for the locals that covariates
    shift, which pass unchanged into every component.
    """
    shifted = [term.local for term in design.terms.values() if term.by_row]
    by_row: dict[str, list[tuple[Link, Slopes]]] = {local: [] for local in shifted}
    halfway: list[tuple[Link, dict[str, Slopes]]] = []
    pulls: Slopes = {}
    for k, (link, mass) in enumerate(zip(chain, masses, strict=True)):
        weighted = {name: mass * slope for name, slope in link.first.items()}
        pulls |= {f"{k} {name}": value.sum(axis=0) for name, value in weighted.items()}
        moment: dict[str, Slopes] = {name: {} for name in weighted}
        for j, one in enumerate(weighted):
            for other in list(weighted)[j:]:
                value = weighted[one] * link.first[other]
                if other in link.second.get(one, {}):
                    value += mass * link.second[one][other]
                moment[one][other] = moment[other][one] = value
        for local in shifted:
            by_row[local].append((link, moment[local]))
        sums = {one: {n: v.sum(axis=0) for n, v in row.items()} for one, row in moment.items()}
        halfway.append((link, {one: _chain([(link, row)]) for one, row in sums.items()}))

    names = [LOG_WEIGHT, *_free(design)]
    summed = {
        local: _chain(
            [(link, {n: row[local] for n, row in half.items()}) for link, half in halfway]
        )
        for local in names
    }
    if (family := design.family) is not None:
        # The first link of the chain has its own curvature.
        def pulled(s: Slopes) -> Tensor:
            parts = enumerate(family.components(s))
            return add(
                [
                    s[f"{k} {n}"] * v
                    for k, part in parts
                    for n, v in part.items()
                    if n in chain[k].inner
                ]
            )

        for one, row in _partials(pulled, at | pulls, _free(design), twice=True)[1].items():
            summed[one] |= {other: summed[one][other] + value for other, value in row.items()}
    return summed, {local: _chain(pairs) for local, pairs in by_row.items()}


def _assemble(
    terms: dict[str, Term], summed: dict[str, Slopes], by_row: dict[str, Slopes], batch: Batch
) -> Tensor:
    """Carry second derivatives in the local parameters over to the coefficients."""

    def block(left: Term, right: Term) -> Tensor:
        before, after = _columns(left, batch.kernel), _columns(right, batch.kernel)
        if left.by_row:
            values = pt.dot(by_row[left.local][right.local], before[:, 0][:, None] * after)
            values = values[:, 0][:, None] * batch.covariates if right.by_row else values
            return pt.dot(batch.covariates.T, values)
        if right.by_row:
            return block(right, left).T
        return pt.dot(before.T * summed[left.local][right.local], after)

    listed, order = list(terms.values()), range(len(terms))
    upper = {(i, j): block(listed[i], listed[j]) for i in order for j in order[i:]}
    rows = [[upper[i, j] if i <= j else upper[j, i].T for j in order] for i in order]
    return pt.concatenate([pt.concatenate(row, axis=1) for row in rows])
