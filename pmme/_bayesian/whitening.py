"""A change of variables that makes the posterior of the coefficients nearly standard normal."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from pmme._types import FloatArray, Tensor


@dataclass(frozen=True, eq=False)
class Whitening(Transform):
    """Write a normal vector as `offset + mixing @ u`, and standardise each u by its posterior.

    A u has the prior sd `sd * factor`, where `sd` is the vector's, and the log-likelihood
    `pull * u - information * u^2 / 2`. Its posterior is worked out for the current sd. So what the
    data pin down is in effect centred and the rest non-centred, and neither makes a funnel with the
    roughness. The change is exact: a poor quadratic only slows the sampler.
    """

    offset: FloatArray
    mixing: FloatArray
    factor: FloatArray
    information: FloatArray
    pull: FloatArray

    name = "whitened"
    ndim_supp = 1

    def _root_precision(self, inputs: tuple[Tensor, ...]) -> Tensor:
        return pt.sqrt(self.information + 1 / pt.square(inputs[-1] * self.factor))

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        root = self._root_precision(inputs)
        return pt.dot(np.linalg.inv(self.mixing), value - self.offset) * root - self.pull / root

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        root = self._root_precision(inputs)
        return self.offset + pt.dot(self.mixing, (value + self.pull / root) / root)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return np.linalg.slogdet(self.mixing)[1] - pt.log(self._root_precision(inputs)).sum()
