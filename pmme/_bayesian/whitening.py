"""A change of variables that makes the posterior of the coefficients nearly standard normal."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.logprob.transforms import Transform
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor.random.utils import normalize_size_param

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


class _StartedNormalRV(SymbolicRandomVariable):
    name = "normal"
    extended_signature = "[rng],[size],(),(),()->[rng],()"
    _print_name = ("Normal", "\\operatorname{Normal}")

    @classmethod
    def rv_op(cls, start: Tensor, mu: Tensor, sd: Tensor, *, size: Any, rng: Any = None) -> Tensor:
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        outputs = pm.Normal.dist(mu, sd, size=size, rng=rng).owner.outputs
        inputs = [rng, size, start, mu, sd]
        return cls(inputs=inputs, outputs=outputs)(*inputs)


class StartedNormal(pm.Continuous):
    """A normal that samplers start at `start`.

    An `initval` would do that, but `pm.compute_log_likelihood` refuses a model that has one.
    """

    rv_type = _StartedNormalRV
    rv_op = _StartedNormalRV.rv_op

    @classmethod
    def dist(cls, start: Tensor, mu: Tensor, sd: Tensor, **kwargs: Any) -> Tensor:
        return super().dist([pt.as_tensor(p) for p in (start, mu, sd)], **kwargs)

    # PyMC calls the next two as plain functions.
    def logp(value: Tensor, start: Tensor, mu: Tensor, sd: Tensor) -> Tensor:
        return pm.Normal.logp(value, mu, sd)

    def support_point(rv: Tensor, size: Tensor, start: Tensor, mu: Tensor, sd: Tensor) -> Tensor:
        return pt.full(size, start)
