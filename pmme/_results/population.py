"""The distribution of X in the whole population, over all its covariates."""

import numpy as np
from scipy import special

from pmme._results.curves import DensityCurve
from pmme._results.record import Record
from pmme._splines.grid import Grid, cell_centres
from pmme._types import FloatArray

#: Fine enough that a percentile is placed far within its standard error.
CELLS = 400
EDGES, CENTRES = np.linspace(0, 1, CELLS + 1), cell_centres(CELLS)
#: Rows are pooled in this many groups of like tilt, which keep 99.7% of a normal one's variance.
_GROUPS = 64


def masses(record: Record, vectors: FloatArray) -> FloatArray:
    """Give the probability of each cell, with a row for each vector of coefficients.

    The rows' covariates are a sample too, so each of several vectors weights them at random.
    """
    sketch, parts = record.data.sketch(), record.split(vectors)
    assigned = record.is_spline and record.spec.family and sketch.measurement.assigned
    if "tilt" not in parts and not assigned:
        density = DensityCurve(record)
        values = density.link(density.linear(density.columns(vectors), CENTRES)).T
        return values / values.sum(axis=1, keepdims=True)

    z = sketch.w if assigned else record.scales.covariates(sketch)["tilt"]
    order = np.argsort(z if assigned else z @ record.split(record.point)["tilt"], kind="stable")
    groups = np.array_split(order, min(_GROUPS, len(order)))
    shares = np.array([[len(rows) for rows in groups]]) / len(order)
    if len(vectors) > 1:
        shares = np.random.default_rng(0).dirichlet(shares[0] * record.data.size, len(vectors))
    if assigned:
        grid = Grid(record.spec.support, CELLS)
        kernels = (sketch.measurement.take(rows).kernel(grid).values for rows in groups)
        return shares @ np.array([kernel.mean(axis=0) for kernel in kernels]) / CELLS
    logs = parts["density"] @ record.basis("density").design(CENTRES).T
    slopes = parts["tilt"] @ np.array([z[rows].mean(axis=0) for rows in groups]).T
    return np.array(
        [
            share @ special.softmax(log + np.outer(slope, CENTRES), axis=1)
            for share, log, slope in zip(shares, logs, slopes, strict=True)
        ]
    )


def cumulate(mass: FloatArray) -> FloatArray:
    """Give the share below each edge of the cells, along the last axis."""
    below = np.cumsum(np.insert(mass, 0, 0.0, axis=-1), axis=-1)
    return below / below[..., -1:]


def invert(below: FloatArray, edges: FloatArray, probability: float) -> FloatArray:
    """Give a quantile for each row of `below`, with each cell's mass spread evenly over it."""
    rows, cell = np.arange(len(below)), (below[:, 1:-1] < probability).sum(axis=1)
    start, end = below[rows, cell], below[rows, cell + 1]
    return edges[cell] + (probability - start) / (end - start) * np.diff(edges)[cell]
