"""How covariates move the density of X: each adds a multiple of a few shapes to its log.

A regression needs only the shape x, which for a normal X is a linear regression on them. A density
fit takes a line in the normal score of x, and bends in that. The line and the first bend move the
mean and the sd of a normal or a log-normal, and the rest serve other laws.
"""

import numpy as np
from scipy import special

from pmme._model.smoother import Smoother
from pmme._splines.basis import Basis
from pmme._splines.grid import cell_centres
from pmme._types import FloatArray, IntArray

#: The terms, one for each shape.
TILTS = ("tilt", "first bend", "second bend", "third bend", "fourth bend")
#: The shapes are kept at the centres of this many equal cells.
SHAPE_CELLS = 512
#: Rows are pooled in this many groups of like tilt, which keep 99.7% of a normal one's variance.
GROUPS = 64


def tabulate_shapes(weights: FloatArray) -> FloatArray:
    """Give a column for each shape, from the rough probabilities of the cells."""
    score = special.ndtri(np.cumsum(weights) - weights / 2)
    return Smoother.of(score, weights).design(score)[:, : len(TILTS)]


def shape_coefficients(basis: Basis, shapes: FloatArray | None) -> dict[str, FloatArray]:
    """Put the shapes on the density's basis, so that every row's log density is a spline too."""
    x, weights = basis.quadrature(4)
    values = (
        [x - 0.5] if shapes is None else [np.interp(x, cell_centres(len(s)), s) for s in shapes.T]
    )
    root = np.sqrt(weights)[:, None]
    fitted = np.linalg.lstsq(root * basis.design(x), root * np.transpose(values))[0]
    return dict(zip(TILTS, fitted.T, strict=False))


def pool_rows(values: FloatArray) -> list[IntArray]:
    """Group rows that are alike in these columns, by halving the most varied group at its mean."""
    if values.shape[1] == 1:
        return np.array_split(np.argsort(values[:, 0], kind="stable"), min(GROUPS, len(values)))
    groups: list[IntArray] = [np.arange(len(values))]
    scatters = [len(values) * values.var(axis=0)]
    while len(groups) < 2 * GROUPS and np.max(scatters) > 1e-9 * len(values):
        place, column = np.unravel_index(np.argmax(scatters), np.shape(scatters))
        rows, _ = groups.pop(place), scatters.pop(place)
        above = values[rows, column] > values[rows, column].mean()
        groups += [rows[above], rows[~above]]
        scatters += [len(own) * values[own].var(axis=0) for own in groups[-2:]]
    return groups


def pool_covariates(z: FloatArray, tilts: dict[str, FloatArray]) -> tuple[FloatArray, FloatArray]:
    """Give the share and the mean covariates of groups of rows that have like densities."""
    if not np.ptp(z, axis=0).any():
        return np.ones(1), z[:1]
    groups = pool_rows(np.column_stack([z @ tilts[name] for name in TILTS if name in tilts]))
    means = np.array([z[rows].mean(axis=0) for rows in groups])
    return np.array([len(rows) for rows in groups]) / len(z), means
