"""The density of X in the whole population, when it depends on each row's precision."""

from functools import cached_property

import numpy as np

from pmme._results.curves import DensityCurve
from pmme._results.record import Record
from pmme._types import FloatArray

#: The rows whose densities are averaged, spread evenly over the range of precision.
_ROWS = 64


class MarginalDensity(DensityCurve):
    """The log of the mean of the rows' densities, put back on the spline's basis."""

    def __init__(self, record: Record) -> None:
        precision = record.data.sketch().measurement.precision
        order = np.argsort(precision[:, 0])
        self._precision = np.array(
            [precision[rows].mean(axis=0) for rows in np.array_split(order, min(_ROWS, len(order)))]
        )
        self._points, self._weights = record.basis("density").quadrature(6)
        self._design = record.basis("density").design(self._points)
        weights = np.sqrt(self._weights * self._densities(record, record.point).mean(axis=0) + 1e-8)
        self._projection = np.linalg.pinv(self._design * weights[:, None]) * weights
        super().__init__(record)

    def _densities(self, record: Record, vector: FloatArray) -> FloatArray:
        parts = record.split(vector)
        slopes = self._precision @ parts["tilt"][-self._precision.shape[1] :]
        logs = self._design @ parts["density"] + np.outer(slopes, self._points)
        densities = np.exp(logs - logs.max(axis=1, keepdims=True))
        return densities / (densities @ self._weights)[:, None] + 1e-300

    def _marginal(self, vectors: FloatArray) -> FloatArray:
        vectors = vectors.reshape(-1, len(self.record.point)).copy()
        for vector in vectors:
            density = self._densities(self.record, vector).mean(axis=0)
            self.record.split(vector)["density"][:] = self._projection @ np.log(density)
        return vectors

    @cached_property
    def _sampling_root(self) -> FloatArray:
        """The rows' precisions are a sample too, which the coefficients' uncertainty leaves out."""
        densities = self._densities(self.record, self.record.point)
        influence = self._projection @ (densities / densities.mean(axis=0) - 1).T
        return influence / np.sqrt(len(densities) * self.record.data.size)

    def columns(self, vectors: FloatArray) -> FloatArray:
        marginal = self._marginal(vectors)
        if len(marginal) > 1:
            normal = np.random.default_rng(2).standard_normal((len(marginal), len(self._precision)))
            self.record.split(marginal)["density"][:] += normal @ self._sampling_root.T
        return super().columns(marginal)

    @cached_property
    def root(self) -> FloatArray:
        step, point = 1e-4, self.record.point
        moved = super().columns(self._marginal(point + step * self.record.covariance_root.T))
        return np.hstack([(moved - self.point) / step, self._sampling_root])


def density_curve(record: Record) -> DensityCurve:
    tied = record.data.measurement.precision is not None
    return MarginalDensity(record) if tied else DensityCurve(record)
