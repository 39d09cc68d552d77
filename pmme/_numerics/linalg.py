"""Symmetric matrices that ought to be positive, and whose diagonals span many orders."""

import numpy as np
from scipy import linalg

from pmme._types import FloatArray, IntArray


def _eigen(matrix: FloatArray, floor: FloatArray | float) -> tuple[FloatArray, ...]:
    scale = np.sqrt(np.abs(np.diag(matrix)) + floor)
    values, vectors = np.linalg.eigh((matrix + matrix.T) / (2 * np.outer(scale, scale)))
    return np.abs(values), vectors, scale[:, None]


def make_positive(information: FloatArray, precision: FloatArray) -> FloatArray:
    """Turn any direction of negative information, which chance makes in a mixture."""
    values, vectors, scale = _eigen(information, precision)
    return (vectors * scale) * values @ (vectors * scale).T


def inverse_root(matrix: FloatArray) -> FloatArray:
    """Give R with R R' the inverse of a curvature, turning any direction where that is negative."""
    if not matrix.size:
        return matrix
    factor, failed = linalg.lapack.dpotrf(matrix)
    if not failed:
        return linalg.lapack.dtrtri(factor)[0]
    values, vectors, scale = _eigen(matrix, 1e-12)
    return vectors / scale / np.sqrt(np.maximum(values, 1e-12))


def invert_positive(matrix: FloatArray) -> FloatArray:
    root = inverse_root(matrix)
    return root @ root.T


def marginalise(
    information: FloatArray, pull: FloatArray, precision: FloatArray, kept: IntArray
) -> tuple[FloatArray, FloatArray]:
    """Integrate all but the kept coefficients, under their prior, out of a quadratic likelihood."""
    rest = np.setdiff1d(np.arange(len(pull)), kept)
    cross = information[np.ix_(kept, rest)]
    others = information[np.ix_(rest, rest)] + np.diag(precision[rest])
    gain = cross @ invert_positive(others)
    return information[np.ix_(kept, kept)] - gain @ cross.T, pull[kept] - gain @ pull[rest]


def square_root(covariance: FloatArray) -> FloatArray:
    """Give R with R R' = `covariance`. It is unique, so seeded draws agree across machines."""
    values, vectors, scale = _eigen(np.nan_to_num(covariance), 1e-300)
    return scale * (vectors * np.sqrt(values) @ vectors.T)
