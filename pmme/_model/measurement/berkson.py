"""X scatters around an assigned value."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from pmme._inputs.readings import Readings
from pmme._model.measurement.additive import Additive
from pmme._model.measurement.base import ErrorLaw, Kernel, Measurement
from pmme._model.measurement.laws import AdditiveLaw, resolve_error
from pmme._splines.grid import Grid, Support
from pmme._types import FloatArray


@dataclass(frozen=True, eq=False)
class Berkson(ErrorLaw):
    """X = W + U, where `w` is an assigned dose or an area's monitor.

    Parameters
    ----------
    law : law or float
        The law of U, with its sd: `Normal`, `Laplace`, `Uniform`, `StudentT`, a frozen SciPy
        distribution, or a normal sd. The sd may be one for each row.
    """

    law: Any

    def __post_init__(self) -> None:
        law = resolve_error(self.law)
        if not isinstance(law, AdditiveLaw) or law.sd is None or callable(law.sd):
            raise ValueError(
                "`Berkson` needs an additive law with a known sd, as in "
                f"`pmme.Berkson(pmme.Normal(sd=0.5))`, not {self.law!r}."
            )

    def _columns(self) -> dict[str, Any]:
        return resolve_error(self.law)._columns()

    def _measure(self, readings: Readings) -> Measurement:
        readings.refuse_limits("`Berkson`")
        if readings.values.shape[1] > 1:
            raise ValueError("With `Berkson`, `w` is the value assigned, so it is one column.")
        law = resolve_error(self.law)
        assert isinstance(law, AdditiveLaw)
        own = law._additive(readings)
        given: dict[str, Any] = {field.name: getattr(own, field.name) for field in fields(own)}
        given |= {"bias": -own.bias, "exact": readings.columns.get("exact")}
        return Assigned(**given)


@dataclass(frozen=True, eq=False, kw_only=True)
class Assigned(Additive):
    """The kernel is P(cell | w) times the number of cells. `bias` is minus the mean of U."""

    assigned = True

    @property
    def name(self) -> str:
        return f"Berkson, {self.shape.name}"

    def kernel(self, grid: Grid) -> Kernel:
        # X - w is the error of a reading -w of the value -X.
        support = Support(-grid.support.upper, -grid.support.lower)
        mirror = replace(self, readings=-self.unpinned[:, None], bias=0.0)
        values = Additive.kernel(mirror, Grid(support, grid.size)).values[:, ::-1]
        return Kernel(values / values.mean(axis=1, keepdims=True), np.zeros(len(values)))

    def extents(self) -> tuple[FloatArray, FloatArray]:
        """Each row's X is between these, but for a chance of one in the number of rows."""
        tail = 0.5 / max(len(self.w), 1000)
        low, high = (self.pin(self.unpinned + self.error_quantile(p)) for p in (tail, 1 - tail))
        return low, high

    def draw(self, x: FloatArray, uniform: FloatArray, components: Any) -> Self:
        return self
