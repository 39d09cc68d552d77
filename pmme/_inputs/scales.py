"""The change from the user's units to the unit scale that the estimators work on."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pmme._inputs.errors import Errors
from pmme._inputs.observations import Observations
from pmme._inputs.support import Support
from pmme._types import FloatArray


class UnitData(NamedTuple):
    w: FloatArray
    errors: Errors
    y: Any
    covariates: Any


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

    def apply(self, data: Observations) -> UnitData:
        errors, y, z = data.errors, data.y, data.covariates
        return UnitData(
            self.support.to_unit(data.w - errors.bias),
            replace(errors, sd=np.asarray(errors.sd / self.support.width), bias=0.0),
            None if y is None else (y - self.y_shift) / self.y_scale,
            None if z is None else (z - self.z_shift) / self.z_scale,
        )
