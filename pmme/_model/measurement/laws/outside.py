"""An error that was learned or estimated in another study."""

from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from pmme._inputs.readings import Readings
from pmme._messages import warn
from pmme._model.measurement.base import Measurement
from pmme._model.measurement.carried import Carried
from pmme._model.measurement.kinds.parametric import Parametric
from pmme._model.measurement.laws.base import ErrorLaw
from pmme._model.measurement.replicates import Stated

#: A reading is well beyond the other study's if it is this share of their range outside it. A
#: warning needs this share of such readings, which chance gives no study of 30 rows.
_MARGIN, _BEYOND = 0.1, 0.05
#: A correction divides by the variance of X. Once that has a standard error of this share of
#: itself, the estimate is far from normal, as any ratio's is.
_MOST_DOUBT = 0.25


@dataclass(frozen=True, eq=False)
class Outside(ErrorLaw):
    """`other` has the other study's readings, with their law, and `stated` the error's size."""

    other: Measurement
    stated: Stated

    _checks_size = True

    @abstractmethod
    def _apply(self, readings: Readings) -> Measurement: ...

    def _measure(self, readings: Readings) -> Measurement:
        measured = self._apply(readings)
        low, high = np.nanmin(self.other.readings), np.nanmax(self.other.readings)
        outside = np.abs(measured.w - (low + high) / 2) > (0.5 + _MARGIN) * (high - low)
        if outside.mean() > _BEYOND:
            warn(
                f"{outside.mean():.0%} of the rows' readings are well beyond those of the fit that "
                f"was given as `error`, which run from {low:.4g} to {high:.4g}. The error there is "
                "taken to be as at the nearer end. Check that both studies use the same units."
            )
        sd, spread = np.median(measured.reading_sd), measured.unpinned.std(ddof=1)
        if sd >= spread:
            warn(
                f"The readings have an sd of {spread:.3g}, but the error of the fit that was given "
                f"as `error` would alone give them {sd:.3g}. That leaves no variance for X, so the "
                "fit means little. The other study's error cannot hold here: check their units."
            )
        elif (measured.counts > 1).sum() < len(self.other.w):
            self._warn_if_unsure(np.mean(measured.reading_sd**2), spread**2)
        return measured

    def _warn_if_unsure(self, error: float, total: float) -> None:
        """Take a row's error variance and its total, in a study with few replicates of its own."""
        if 2 * self.stated.log_sd_error * error > _MOST_DOUBT * (total - error):
            warn(
                "The fit that was given as `error` is too unsure to correct these readings. It "
                f"knows the error's variance to {2 * self.stated.log_sd_error:.0%}, and that "
                f"variance is about {min(error / total, 1):.0%} of the readings'. The estimate may "
                "be far off, with too narrow an interval. Use a larger study for `error`, or "
                "repeat some readings in this one."
            )


@dataclass(frozen=True, eq=False)
class OutsideSize(Outside):
    """A known `law`, whose one size the other study estimated."""

    law: ErrorLaw

    def _apply(self, readings: Readings) -> Measurement:
        return replace(self.law._measure(readings), evidence=self.stated)


@dataclass(frozen=True, eq=False)
class OutsideLaw(Outside):
    """A law with parameters, of which the other study's fit has `carried` its estimate."""

    other: Parametric
    carried: Carried

    def _apply(self, readings: Readings) -> Measurement:
        return replace(self.other.for_study(readings), carried=self.carried)
