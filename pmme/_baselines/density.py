"""Kernel density estimates, with and without deconvolution."""

import numpy as np

from pmme._baselines.bandwidth import DensityRisk, check_bandwidth
from pmme._baselines.bins import Bins, Lattice, bin_rows
from pmme._baselines.interface import CharacteristicFunction, ErrorGroups, Smoother
from pmme._baselines.kernels import BAND_LIMITED, GAUSSIAN, Deconvolver, Kernel, no_error
from pmme._types import FloatArray


class KernelDensity:
    """A kernel density, cut off at zero and rescaled to integrate to 1 on the grid."""

    def __init__(
        self,
        bins: Bins,
        cf: CharacteristicFunction,
        kernel: Kernel,
        grid: FloatArray,
        bandwidth: float,
    ) -> None:
        self._bins, self._cf, self._kernel, self._grid = bins, cf, kernel, grid
        self._deconvolver = Deconvolver(bins, cf, kernel, bandwidth)
        self.bandwidth = bandwidth
        self.dof = np.nan
        self.values = self._estimate(bins, self._deconvolver)

    def resample(self, rng: np.random.Generator, sd_factor: float = 1.0) -> FloatArray:
        deconvolver = self._deconvolver
        if sd_factor != 1.0:
            deconvolver = Deconvolver(self._bins, self._cf, self._kernel, self.bandwidth, sd_factor)
        return self._estimate(self._bins.resample(rng), deconvolver)

    def _estimate(self, bins: Bins, deconvolver: Deconvolver) -> FloatArray:
        lattice = bins.lattice
        signed = deconvolver.smooth(deconvolver.spectrum(bins.counts), self.bandwidth)
        heights = np.interp(self._grid, lattice.centres, signed[: lattice.size])
        # A floor at rounding level gives a flat density when no mass falls on the grid.
        heights = np.maximum(heights, 1e-14 * np.abs(signed).max())
        return heights / np.trapezoid(heights, self._grid)


def deconvolution_density(
    w: FloatArray, errors: ErrorGroups, grid: FloatArray, bandwidth: float | str = "plugin"
) -> Smoother:
    """Estimate the density of X with the deconvolution kernel of Stefanski and Carroll (1990).

    Parameters
    ----------
    w
        The readings, on the scale where X lies in [0, 1].
    errors
        The laws of their errors.
    grid
        Equally spaced points from 0 to 1.
    bandwidth
        ``"plugin"``, ``"cv"`` for least-squares cross-validation, or a positive number.

    Returns
    -------
    Smoother
    """
    if isinstance(bandwidth, str) and bandwidth not in ("plugin", "cv"):
        raise ValueError(f'bandwidth must be "plugin", "cv" or a number; got {bandwidth!r}.')
    chosen = 0.0 if isinstance(bandwidth, str) else check_bandwidth(bandwidth)
    bins = bin_rows(Lattice.covering(w, grid, chosen), w, errors=errors)
    if bandwidth == "plugin":
        chosen = DensityRisk(bins, errors.cf, BAND_LIMITED).plugin_bandwidth(errors.sd)
    elif bandwidth == "cv":
        chosen = DensityRisk(bins, errors.cf, BAND_LIMITED).cross_validated_bandwidth(errors.sd)
    return KernelDensity(bins, errors.cf, BAND_LIMITED, grid, chosen)


def naive_density(w: FloatArray, grid: FloatArray, bandwidth: float | None = None) -> Smoother:
    """Estimate a density with a Gaussian kernel, as if the readings were exact.

    Parameters
    ----------
    w
        The readings, on the scale where X lies in [0, 1].
    grid
        Equally spaced points from 0 to 1.
    bandwidth
        The kernel's sd. The default is the two-stage direct plug-in of Sheather and Jones (1991).

    Returns
    -------
    Smoother
    """
    chosen = 0.0 if bandwidth is None else check_bandwidth(bandwidth)
    bins = bin_rows(Lattice.covering(w, grid, chosen), w)
    if bandwidth is None:
        chosen = DensityRisk(bins, no_error, GAUSSIAN).plugin_bandwidth(np.zeros(1))
    return KernelDensity(bins, no_error, GAUSSIAN, grid, chosen)
