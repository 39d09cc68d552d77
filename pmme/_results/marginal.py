"""The density of X in a population whose rows each have a density of their own."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from pmme._numerics.groups import group_rows
from pmme._results.curves import DensityCurve
from pmme._results.population import Groups
from pmme._results.record import Record
from pmme._types import FloatArray


class MarginalDensity(DensityCurve):
    """The log of the mean of the groups' densities, put back on the spline's basis."""

    def __init__(self, record: Record, groups: Groups) -> None:
        self.record, self._groups = record, groups
        points, self._weights = record.basis("density").quadrature(6)
        self._design = record.basis("density").design(points)
        super().__init__(record)

    @cached_property
    def _projection(self) -> FloatArray:
        density = self._groups.shares @ self._densities(self.record.point)
        weights = np.sqrt(self._weights * density + 1e-8)
        return np.linalg.pinv(self._design * weights[:, None]) * weights

    def _densities(self, vector: FloatArray) -> FloatArray:
        logs = self._groups.splines(vector) @ self._design.T
        densities = np.exp(logs - logs.max(axis=1, keepdims=True))
        return densities / (densities @ self._weights)[:, None] + 1e-300

    def spline(self, vector: FloatArray) -> FloatArray:
        """Give the coefficients of the log density, up to a constant."""
        if len(self._groups.shares) == 1:
            return self._groups.splines(vector)[0]
        return self._projection @ np.log(self._groups.shares @ self._densities(vector))

    def _marginal(self, vectors: FloatArray) -> FloatArray:
        vectors = vectors.reshape(-1, len(self.record.point)).copy()
        self.record.split(vectors)["density"][:] = [self.spline(vector) for vector in vectors]
        return vectors

    @cached_property
    def _sampling_root(self) -> FloatArray:
        """The groups' shares are a sample's, which the coefficients' uncertainty leaves out."""
        shares, densities = self._groups.shares, self._densities(self.record.point)
        influence = self._projection @ (densities / (shares @ densities) - 1).T
        return influence * np.sqrt(shares / self.record.data.effective_size)

    def columns(self, vectors: FloatArray) -> FloatArray:
        marginal = self._marginal(vectors)
        if len(marginal) > 1:
            shape = len(marginal), len(self._groups.shares)
            normal = np.random.default_rng(2).standard_normal(shape)
            self.record.split(marginal)["density"][:] += normal @ self._sampling_root.T
        return super().columns(marginal)

    @cached_property
    def root(self) -> FloatArray:
        step, point = 1e-4, self.record.point
        moved = super().columns(self._marginal(point + step * self.record.covariance_root.T))
        return np.hstack([(moved - self.point) / step, self._sampling_root])

    def values(self, x: FloatArray, z: Any = None) -> FloatArray:
        if z is None:
            return super().values(x)
        return by_covariates(self.record, lambda curve, at: curve.values(at), x, z)

    def interval(self, x: FloatArray, z: Any, prob: float, simultaneous: bool) -> FloatArray:
        if z is None:
            return super().interval(x, z, prob, simultaneous)
        return by_covariates(
            self.record, lambda curve, at: curve.interval(at, None, prob, simultaneous), x, z
        )


def density_curve(record: Record, z: FloatArray | None = None) -> DensityCurve:
    """Without `z`, it is the whole population's in a density fit, and otherwise at the average."""
    if z is None and record.spec.family:
        z = np.zeros(record.scales.width)
        if "tilt" in record.parts and record.parts["tilt"].size == len(z):
            return DensityCurve(record)
    if "tilt" not in record.parts:
        return DensityCurve(record)
    return MarginalDensity(record, Groups(record, z))


def by_covariates(
    record: Record, function: Callable[[DensityCurve, FloatArray], Any], x: FloatArray, z: Any
) -> FloatArray:
    """Apply a function to the density for each row of `z`, at that row's x."""
    if not len(x):
        return function(density_curve(record), x)
    index, examples = group_rows(z.T)
    curves = (density_curve(record, np.nan_to_num(z[row])) for row in examples)
    values = np.concatenate([function(curve, x[index == k]) for k, curve in enumerate(curves)])
    values[np.argsort(index, kind="stable")] = values.copy()
    values[np.isnan(z).any(axis=1)] = np.nan
    return values
