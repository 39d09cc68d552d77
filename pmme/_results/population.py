"""The distribution of X in the whole population, or among those with given covariates."""

import numpy as np
from scipy import special

from pmme._model.tilts import pool_covariates, pool_rows, shape_coefficients, tilt_columns
from pmme._results.curves import DensityCurve
from pmme._results.record import Record
from pmme._splines.grid import Grid, cell_centres
from pmme._types import FloatArray

#: Fine enough that a percentile is placed far within its standard error.
CELLS = 400
EDGES, CENTRES = np.linspace(0, 1, CELLS + 1), cell_centres(CELLS)
#: The probabilities to hold at once, so that they stay in the processor's cache.
_ENTRIES = 100_000


class Groups:
    """Groups of rows with like densities of X, and the share of the population in each.

    With `z`, every row has those covariates, and keeps only whatever else X depends on. Without
    `by_precision`, every row has the average precision.
    """

    def __init__(self, record: Record, z: FloatArray | None, by_precision: bool = True) -> None:
        self._record, scales = record, record.scales
        self._shapes = shape_coefficients(record.basis("density"), scales.shapes)
        z, precision = np.empty(0) if z is None else z, record.data.measurement.precision
        rows = z[None]
        if len(z) < scales.width or scales.tied or precision is not None:
            rows = scales.tilting(record.data.sketch()).copy()
            rows[:, : len(z)] = z
            rows[:, scales.width + len(scales.tied) :] *= by_precision
        rows = rows if np.ptp(rows, axis=0).any() else rows[:1]
        covariates = tilt_columns(rows, scales.shapes, scales.width)
        self.shares, self._means = pool_covariates(covariates, record.split(record.point))

    def splines(self, vectors: FloatArray) -> FloatArray:
        """Give the B-spline coefficients of each group's log density, up to a constant."""
        parts = self._record.split(vectors)
        slopes = np.stack([parts[name] @ self._means[name].T for name in self._shapes], axis=-1)
        return parts["density"][..., None, :] + slopes @ np.array(list(self._shapes.values()))


def masses(record: Record, vectors: FloatArray, z: FloatArray | None = None) -> FloatArray:
    """Give the probability of each cell, with a row for each vector of coefficients.

    The rows' covariates are a sample too, so each of several vectors weights them at random.
    """

    def sampled(shares: FloatArray) -> FloatArray:
        size, rng = record.data.effective_size, np.random.default_rng(0)
        return rng.dirichlet(shares * size, len(vectors)) if len(vectors) > 1 else shares[None]

    if record.is_spline and record.spec.family and record.data.measurement.assigned:
        doses, grid = record.data.sketch().measurement, Grid(record.spec.support, CELLS)
        pools = pool_rows(doses.w[:, None])
        kernels = np.array([doses.take(rows).kernel(grid).values.mean(axis=0) for rows in pools])
        return sampled(np.array([len(rows) for rows in pools]) / len(doses.w)) @ kernels / CELLS
    if "tilt" not in record.parts:
        density = DensityCurve(record)
        values = density.link(density.linear(density.columns(vectors), CENTRES)).T
        return values / values.sum(axis=1, keepdims=True)
    groups, design = Groups(record, z), record.basis("density").design(CENTRES).T
    shares, size = sampled(groups.shares)[:, None], max(_ENTRIES // CELLS // len(groups.shares), 1)
    return np.concatenate(
        [
            shares[some] @ special.softmax(groups.splines(vectors[some]) @ design, axis=-1)
            for some in (slice(k, k + size) for k in range(0, len(vectors), size))
        ]
    )[:, 0]


def central_mass(record: Record) -> FloatArray:
    return masses(record, record.typical).mean(axis=0)


def cumulate(mass: FloatArray) -> FloatArray:
    """Give the share below each edge of the cells, along the last axis."""
    below = np.cumsum(np.insert(mass, 0, 0.0, axis=-1), axis=-1)
    return below / below[..., -1:]


def invert(below: FloatArray, edges: FloatArray, probability: float) -> FloatArray:
    """Give a quantile for each row of `below`, with each cell's mass spread evenly over it."""
    rows, cell = np.arange(len(below)), (below[:, 1:-1] < probability).sum(axis=1)
    start, end = below[rows, cell], below[rows, cell + 1]
    return edges[cell] + (probability - start) / (end - start) * np.diff(edges)[cell]
