"""Moment estimates of where X lies. They set scales, knots and priors, and enter no likelihood."""

import numpy as np
from scipy import ndimage

from pmme._model.measurement.base import Measurement
from pmme._splines.grid import Grid
from pmme._types import FloatArray

#: The share of the rough density that is spread evenly, so that no cell has a weight of 0.
_EVEN_SHARE = 0.01


def variance_of_x(measurement: Measurement) -> tuple[float, float]:
    """Give the moment estimate of the variance of X, and its standard error."""
    w = measurement.estimate
    error_variance = np.broadcast_to(measurement.row_sd**2, w.shape)
    # Rows with large errors get less say, so that a few of them cannot swamp the rest.
    typical = max(np.subtract(*np.quantile(w, [0.84, 0.16])) / 2, 0.1 * w.std()) ** 2
    weights = 1 / (typical + error_variance)
    excess = (w - np.average(w, weights=weights)) ** 2 - error_variance
    weights = weights**2 / (weights**2).sum()
    variance = weights @ excess
    return float(variance), float(np.linalg.norm(weights * (excess - variance)))


def reliability(measurement: Measurement) -> float:
    """Give the share of the variance of a row's `estimate` that is owed to X."""
    variance = max(variance_of_x(measurement)[0], 0.0)
    # Precise rows can carry the fit among imprecise ones, so the better quarter is what counts.
    sd = float(np.quantile(measurement.row_sd, 0.25))
    return variance / (variance + sd**2) if sd else 1.0


def rough_density(measurement: Measurement, grid: Grid) -> FloatArray:
    """Give each cell a probability, by shrinking the readings to the variance of X."""
    variance, error = variance_of_x(measurement)
    w, variance = measurement.estimate, max(variance, 0) + 2 * error
    kept = np.broadcast_to(variance / (variance + measurement.row_sd**2), w.shape)
    centre = np.average(w, weights=kept)
    shrunk = grid.support.to_unit(centre + (w - centre) * np.sqrt(kept))
    below, share = np.divmod(np.clip(shrunk * grid.size - 0.5, 0, grid.size - 1 - 1e-9), 1)
    counts = np.bincount(np.r_[below, below + 1].astype(int), np.r_[1 - share, share], grid.size)
    width = max(np.sqrt(variance) * len(w) ** -0.2 / grid.step, 1)
    smooth = ndimage.gaussian_filter1d(counts, width)
    return (1 - _EVEN_SHARE) * smooth / smooth.sum() + _EVEN_SHARE / grid.size
