"""The change from the user's units to those that the estimators work in."""

from dataclasses import dataclass

import numpy as np

from pmme._inputs.observations import Observations
from pmme._splines.grid import Support
from pmme._types import FloatArray


@dataclass(frozen=True, eq=False)
class Scales:
    """The support becomes [0, 1]. Covariates and a continuous response are standardised."""

    support: Support
    y_shift: float
    y_scale: float
    z_shift: FloatArray
    z_scale: FloatArray

    @classmethod
    def of(cls, data: Observations, support: Support, standardise_y: bool) -> "Scales":
        y, z = data.sketch().y, data.covariates
        y_shift, y_scale = 0.0, 1.0
        if standardise_y and y is not None:
            tamed = np.clip(y, *np.quantile(y, [0.02, 0.98]))
            tamed = tamed if np.ptp(tamed) else y
            y_shift, y_scale = float(tamed.mean()), float(tamed.std()) or 1.0
        z_shift, z_scale = (np.empty(0),) * 2 if z is None else (z.mean(axis=0), z.std(axis=0))
        return cls(support, y_shift, y_scale, z_shift, z_scale)

    def response(self, data: Observations) -> FloatArray | None:
        return None if data.y is None else (data.y - self.y_shift) / self.y_scale

    def covariates(self, data: Observations) -> dict[str, FloatArray]:
        """Give the matrix of each term that is by row."""
        columns = {}
        if data.covariates is not None:
            columns["effects"] = (data.covariates - self.z_shift) / self.z_scale
        tilt = [z for z in (columns.get("effects"), data.measurement.precision) if z is not None]
        if tilt and not data.measurement.assigned:
            columns = {"tilt": np.hstack(tilt) if tilt[1:] else tilt[0]} | columns
        return columns
