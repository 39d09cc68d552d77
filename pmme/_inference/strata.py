"""The tables over (w, y) on which the correction a(x) is solved.

a(x) depends on a row's error law and, through the covariates, on its density of X and its offset.
It is solved on a coarse lattice of those, the strata, and interpolated for each row.
"""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmme._graphs.evaluate import numeric
from pmme._graphs.families import Family
from pmme._graphs.likelihood import Design, Table
from pmme._graphs.moments import outline
from pmme._inference.problem import Problem
from pmme._types import FloatArray

_MAX_Y_POINTS = 150
_outline = numeric(outline)


class Stratum(NamedTuple):
    """`shifts` stands in for the coefficients of the covariates, which are 1 throughout `table`."""

    table: Table
    y_weights: FloatArray
    shifts: dict[str, FloatArray]


def build_strata(
    problem: Problem, design: Design, coefficients: dict[str, FloatArray]
) -> tuple[list[Stratum | None], FloatArray]:
    """Give the strata, None where readings are exact and need no correction, and cells' weights."""
    assert design.family is not None
    cells, errors = problem.cells, problem.cells.errors
    everywhere = np.zeros(len(cells.counts))
    counts = np.unique(errors.count)
    # Steps in the sd are even below the width of a cell, and geometric above it.
    stretched, by_sd = _interpolate(np.arcsinh(errors.sd * cells.nodes) + everywhere, 0.35, 24)
    axes = [
        (counts, (errors.count + everywhere)[:, None] == counts),
        (np.sinh(stretched) / cells.nodes, by_sd),
    ]
    shifted = [name for name, term in design.terms.items() if term.by_row]
    for name in shifted:
        values = np.concatenate([b.covariates @ coefficients[name] for b in cells.batches])
        matters = not (design.family.location and design.terms[name].local == "eta")
        axes.append(_interpolate(values if matters else everywhere, 1.0, 6))

    strata: list[Stratum | None] = []
    weights, kernels, y_rules = [], {}, {}
    for position in itertools.product(*(range(len(points)) for points, _ in axes)):
        weight = np.prod([axis[:, k] for (_, axis), k in zip(axes, position, strict=True)], axis=0)
        if not weight.any():
            continue
        weights.append(weight)
        count, sd, *levels = (points[k] for (points, _), k in zip(axes, position, strict=True))
        if sd == 0:
            strata.append(None)
            continue
        if (count, sd) not in kernels:
            kernel = cells.quadrature_kernel(
                replace(errors, sd=np.array(sd), count=np.array(count))
            )
            kernels[count, sd] = kernel / kernel.sum(axis=0)
        shifts = {name: np.array([value]) for name, value in zip(shifted, levels, strict=True)}
        offset = float(shifts["effects"][0]) if shifted else 0.0
        if offset not in y_rules:
            y_rules[offset] = _y_rule(design, coefficients | shifts, bool(shifted))
        strata.append(_stratum(kernels[count, sd], *y_rules[offset], shifts))
    return strata, np.column_stack(weights).astype(float)


def _interpolate(values: FloatArray, step: float, most: int) -> tuple[FloatArray, FloatArray]:
    """Give points that span the values, and each value's weights for linear interpolation."""
    if np.ptp(values) < 1e-9:
        return values[:1], np.ones((len(values), 1))
    points = np.linspace(values.min(), values.max(), min(int(np.ptp(values) / step) + 2, most))
    weights = 1 - np.abs(values[:, None] - points) / (points[1] - points[0])
    return points, np.where(weights > 1e-9, weights, 0.0)


def _stratum(
    kernel: FloatArray, y: FloatArray, y_weights: FloatArray, shifts: dict[str, FloatArray]
) -> Stratum:
    w_index, y_index = np.divmod(np.arange(len(kernel) * len(y)), len(y))
    covariates = np.ones((len(y), 1)) if shifts else None
    return Stratum(Table(kernel, None, y, covariates, w_index, y_index), y_weights, shifts)


def _y_rule(
    design: Design, coefficients: dict[str, FloatArray], shifted: bool
) -> tuple[FloatArray, FloatArray]:
    """Give points and weights in y: as fine as the nearest peak, coarser in the tails."""
    assert design.family is not None
    _, parts = _outline(design, coefficients, np.ones((1, 1)) if shifted else None)
    mean, peak, tail = np.hstack([np.vstack(np.broadcast_arrays(*part)) for part in parts])
    lower, upper = np.clip(
        [(mean - 5 * tail).min(), (mean + 5 * tail).max()], *design.family.limits
    )
    for coarseness in 1.5 ** np.arange(100):
        points = _walk(design.family, lower, upper, mean, peak * coarseness, 5 / coarseness**0.2)
        if points[-1] >= upper:
            break
    return points, np.gradient(points)


def _walk(
    family: Family, lower: float, upper: float, mean: FloatArray, peak: FloatArray, slack: float
) -> FloatArray:
    points = [np.floor(lower) if family.discrete else lower]
    while points[-1] < upper and len(points) < _MAX_Y_POINTS:
        step = np.hypot(0.8 * peak, (points[-1] - mean) / slack).min()
        if family.discrete:
            # Overdispersed counts can pile up near 0 whatever their mean.
            step = max(1, np.floor(min(step, points[-1] / slack)))
        points.append(points[-1] + step)
    return np.array(points)
