"""Covariates that change the skew of the noise, and leave its mean at 0.

The likelihood places a skewed law by its narrow peak. A covariate that lengthens the tail raises
the mean and hardly moves the peak, so with one law for all rows its effect would be far too small.
Here each covariate also stretches the gaps between the noise's components. The peak then moves
freely beside the mean, and the effect is that on the mean.
"""

from dataclasses import dataclass

from pmme._inputs.observations import Observations
from pmme._model.layout import Cells, Setting
from pmme._model.likelihood.design import Loading
from pmme._model.likelihood.factor import Locals
from pmme._model.outcome.wrapped import Wrapped
from pmme._model.predictor.covariates import Lines
from pmme._model.predictor.term import Term
from pmme._splines.prior import Block, plain_block
from pmme._tags import saved_as
from pmme._types import FloatArray, Tensor

#: The term, and the local parameter that it moves: the share by which a row's gaps are stretched.
LEAN = "noise_lean"
#: The prior sd of that share, for one sd of a covariate. In NHANES, age gives HbA1c's about 0.5.
_SD = 0.5


@saved_as("lean")
@dataclass(frozen=True, eq=False)
class Lean(Term):
    lines: Lines

    name = LEAN

    def columns(self, data: Observations) -> FloatArray | None:
        return self.lines.columns(data)

    def prior(self, setting: Setting) -> Block:
        return plain_block(len(self.lines.names), 0, _SD)

    def loading(self, cells: Cells) -> Loading:
        return Loading({LEAN: cells.ones}, by_row=True)


@dataclass(frozen=True)
class Leaning(Wrapped):
    def components(self, at: Locals) -> list[Locals]:
        return [
            part | {LEAN: at[LEAN], "gap": part["eta"] - at["eta"]}
            for part in self.family.components(at)
        ]

    def log_cell_prob(self, at: Locals) -> Tensor:
        return self.family.log_cell_prob(self.folded(at))

    def folded(self, component: Locals) -> Locals:
        rest = {name: value for name, value in component.items() if name not in (LEAN, "gap")}
        return rest | {"eta": component["eta"] + component[LEAN] * component["gap"]}
