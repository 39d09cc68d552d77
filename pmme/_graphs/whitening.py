"""A change of variables that makes the posterior of the coefficients nearly standard normal."""

import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from pmme._types import FloatArray, Tensor


class Whitening(Transform):
    """Standardise a normal vector by its posterior under a quadratic log-likelihood.

    The posterior is worked out afresh for each value of the prior's sd. Coefficients that the data
    pin down are then in effect centred, and the others non-centred, so neither kind makes a funnel
    with the roughness. The change is exact: a poor quadratic only slows the sampler.

    The log-likelihood is taken as `pull @ d - d @ information @ d / 2`, where d is the vector less
    its prior mean.
    """

    name = "whitened"
    ndim_supp = 1

    def __init__(self, information: FloatArray, pull: FloatArray) -> None:
        self.information, self.pull = information, pull

    def _posterior(self, inputs: tuple[Tensor, ...]) -> tuple[Tensor, Tensor, Tensor]:
        *_, mean, sd = inputs
        factor = pt.linalg.cholesky(self.information + pt.eye(len(self.pull)) / pt.square(sd))
        return mean, factor, pt.linalg.solve_triangular(factor, self.pull, lower=True)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        mean, factor, centre = self._posterior(inputs)
        return pt.dot(value - mean, factor) - centre

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        mean, factor, centre = self._posterior(inputs)
        return mean + pt.linalg.solve_triangular(factor.T, value + centre, lower=False)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return -pt.log(pt.diagonal(self._posterior(inputs)[1])).sum()
