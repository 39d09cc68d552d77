"""Deconvolution kernel regression."""

import numpy as np
from scipy import integrate

from pmme._baselines.bandwidth import check_bandwidth
from pmme._baselines.bins import Bins, Lattice, bin_rows
from pmme._baselines.interface import CharacteristicFunction, ErrorGroups, Smoother
from pmme._baselines.kernels import BAND_LIMITED, Deconvolver
from pmme._baselines.simex import simex_bandwidth
from pmme._types import FloatArray

# The ratio is trusted where its denominator is this many standard errors above zero.
STANDARD_ERRORS = 3.0


class KernelRatio:
    """The ratio of kernel sums of y and of 1, under one assumed size of the errors."""

    def __init__(
        self, bins: Bins, cf: CharacteristicFunction, bandwidth: float, sd_factor: float = 1.0
    ) -> None:
        self.bandwidth = bandwidth
        self.deconvolver = Deconvolver(bins, cf, BAND_LIMITED, bandwidth, sd_factor)
        kernels = self.deconvolver.row_kernels(bandwidth)
        self.largest_weight = np.abs(kernels).max()
        self.squared_kernels = self.deconvolver.transform(kernels**2 * bins.lattice.step)

    def sum_over_rows(self, totals: FloatArray) -> FloatArray:
        """Sum the totals, weighted by the deconvolution kernel, around each bin."""
        spectrum = self.deconvolver.spectrum(totals)
        return self.deconvolver.smooth(spectrum, self.bandwidth)[: totals.shape[1]]

    def trusted(self, bins: Bins, denominator: FloatArray) -> np.ndarray:
        """Mark the bins where the denominator is clear of its noise and of one row's weight."""
        spectrum = (self.squared_kernels * self.deconvolver.transform(bins.counts)).sum(axis=0)
        variance = bins.lattice.invert(spectrum)[: bins.lattice.size].clip(min=0.0)
        # A denominator of n rows can be at most sqrt(n) of these standard errors.
        margin = min(STANDARD_ERRORS, np.sqrt(bins.n) / 3)
        return denominator > np.maximum(margin * np.sqrt(variance), self.largest_weight)


class FanTruong:
    """A local constant fit, carried across the places where its denominator is too small."""

    def __init__(
        self,
        bins: Bins,
        cf: CharacteristicFunction,
        grid: FloatArray,
        bandwidth: float,
        y_range: tuple[float, float],
    ) -> None:
        self._bins, self._cf, self._grid, self._y_range = bins, cf, grid, y_range
        self._ratio = KernelRatio(bins, cf, bandwidth)
        self.bandwidth = bandwidth
        self.values = self._estimate(bins, self._ratio)
        self.dof = self._trace()

    def resample(self, rng: np.random.Generator, sd_factor: float = 1.0) -> FloatArray:
        ratio = self._ratio
        if sd_factor != 1.0:
            ratio = KernelRatio(self._bins, self._cf, self.bandwidth, sd_factor)
        return self._estimate(self._bins.resample(rng), ratio)

    def _estimate(self, bins: Bins, ratio: KernelRatio) -> FloatArray:
        denominator = ratio.sum_over_rows(bins.counts)
        trusted = ratio.trusted(bins, denominator)
        if not trusted.any():
            return np.full(len(self._grid), bins.y_centre)
        curve = ratio.sum_over_rows(bins.sums)[trusted] / denominator[trusted]
        on_grid = np.interp(self._grid, bins.lattice.centres[trusted], curve)
        # Negative weights can carry the ratio outside the data, to a negative rate for instance.
        return bins.in_y_units(on_grid).clip(*self._y_range)

    def _trace(self) -> float:
        """Sum the expected weight of each row in the fit at its own true x, and at least 1.

        That weight is K(0) / (n h f(x)), so the sum is K(0) / h for each unit of length fitted.
        """
        trusted = self._ratio.trusted(self._bins, self._ratio.sum_over_rows(self._bins.counts))
        fitted = np.interp(self._grid, self._bins.lattice.centres, trusted)
        peak = integrate.quad(BAND_LIMITED.transform, 0, BAND_LIMITED.cutoff)[0] / np.pi
        return max(1.0, float(peak / self.bandwidth * np.trapezoid(fitted, self._grid)))


def deconvolution_regression(
    w: FloatArray,
    y: FloatArray,
    errors: ErrorGroups,
    grid: FloatArray,
    bandwidth: float | None = None,
) -> Smoother:
    """Estimate E[Y | X] with the deconvolution kernel of Fan and Truong (1993).

    Parameters
    ----------
    w
        The readings, on the scale where X lies in [0, 1].
    y
        The responses.
    errors
        The laws of the readings' errors.
    grid
        Equally spaced points from 0 to 1.
    bandwidth
        A positive number. The default is chosen by simulation and extrapolation, with a fixed seed.

    Returns
    -------
    Smoother
    """
    chosen = 0.0 if bandwidth is None else check_bandwidth(bandwidth)
    bins = bin_rows(Lattice.covering(w, grid, chosen), w, y, errors)
    if bandwidth is None:
        chosen = simex_bandwidth(w, y, errors, grid, bins)
    return FanTruong(bins, errors.cf, grid, chosen, (y.min(), y.max()))
