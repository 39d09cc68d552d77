"""The laws of Y given X. A new family is one class here, and an entry in `FAMILIES`.

Every formula is elementwise in `at`: the linear predictor "eta", the family's own parameters, and
"blur", the variance that binning adds to y. A family may be a mixture. Its component is then one
more latent variable to sum out, like X.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import special

from pmme._types import BoolArray, FloatArray, Tensor


class Parameter(NamedTuple):
    """A noise parameter's normal prior. With a `roughness` scale, it varies smoothly with x.

    One with "log_" in its name is shown to the user without the log, in the units of y.
    """

    mean: float
    sd: float
    roughness: float | None = None


@dataclass(frozen=True)
class Family(ABC):
    name: ClassVar[str]
    parameters: ClassVar[dict[str, Parameter]] = {}
    discrete: ClassVar[bool] = True
    #: Whether a change in "eta" only shifts Y.
    location: ClassVar[bool] = False
    limits: ClassVar[tuple[float, float]] = (0, np.inf)
    expects: ClassVar[str] = "counts: whole numbers from 0"

    def components(self, at: dict[str, Tensor]) -> list[dict[str, Tensor]]:
        """Give each component's "log_share", and the arguments of its `log_prob` and `draw`."""
        return [{name: at[name] for name in ("eta", *self.parameters)}]

    @abstractmethod
    def log_prob(self, y: Tensor, at: dict[str, Tensor]) -> Tensor: ...

    @abstractmethod
    def variance(self, at: dict[str, Tensor]) -> Tensor: ...

    @abstractmethod
    def draw(self, at: dict[str, FloatArray], rng: np.random.Generator) -> FloatArray: ...

    def mean(self, eta: Tensor) -> Tensor:
        return pt.exp(eta)

    def link(self, mean: float) -> float:
        return float(np.log(mean))

    def mean_variance(self, mean: FloatArray) -> FloatArray:
        """Say how the variance goes with the mean, up to a factor."""
        return mean + 1e-6

    def widths(self, at: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        """Give the scale of a component's peak, and one of which six cover its tails."""
        sd = pt.sqrt(self.variance(at))
        return sd, 2 * sd + 1

    def invalid(self, y: FloatArray) -> BoolArray:
        return (y < self.limits[0]) | (y > self.limits[1]) | (self.discrete & (y != np.round(y)))


@dataclass(frozen=True)
class Gaussian(Family):
    """Normal noise of constant sd."""

    name = "gaussian"
    parameters: ClassVar = {"noise_log_sd": Parameter(-0.5, 2.0)}
    discrete = False
    location = True
    limits = (-np.inf, np.inf)

    def components(self, at: dict[str, Tensor]) -> list[dict[str, Tensor]]:
        return [{"eta": at["eta"], "variance": pt.exp(2 * at["noise_log_sd"]) + at["blur"]}]

    def log_prob(self, y: Tensor, at: dict[str, Tensor]) -> Tensor:
        level = pt.log(np.float64(2 * np.pi) * at["variance"]) / 2
        return pt.square(y - at["eta"]) * (-0.5 / at["variance"]) - level

    def variance(self, at: dict[str, Tensor]) -> Tensor:
        return at["variance"]

    def draw(self, at: dict[str, FloatArray], rng: np.random.Generator) -> FloatArray:
        return rng.normal(at["eta"], np.sqrt(at["variance"]))

    def mean(self, eta: Tensor) -> Tensor:
        return eta

    def link(self, mean: float) -> float:
        return mean

    def mean_variance(self, mean: FloatArray) -> FloatArray:
        return np.ones_like(mean)

    def widths(self, at: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        return pt.sqrt(at["variance"]), pt.sqrt(at["variance"])


@dataclass(frozen=True)
class FlexibleGaussian(Gaussian):
    """A narrow and a wide normal, mixed to have mean 0, whose sd and shape vary with x.

    Holding the mean at 0 keeps the curve the mean of Y when the noise is skewed.
    """

    parameters: ClassVar = {
        "noise_log_sd": Parameter(-0.5, 2.0, roughness=0.3),
        "noise_share": Parameter(-1.0, 1.0, roughness=0.3),
        "noise_tail": Parameter(0.0, 1.0),
        "noise_skew": Parameter(0.0, 1.0, roughness=0.3),
    }

    def components(self, at: dict[str, Tensor]) -> list[dict[str, Tensor]]:
        # In units of the wide component's sd, the narrow one has variance `ratio` and lies `skew`
        # below it. The wide one has this `share` of the rows.
        share, rest = pt.sigmoid(at["noise_share"]), pt.sigmoid(-at["noise_share"])
        ratio, skew = pt.square(pt.sigmoid(-at["noise_tail"])), at["noise_skew"]
        total = rest * (ratio + share * pt.square(skew)) + share
        wide = pt.exp(at["noise_log_sd"]) / pt.sqrt(total)
        gap, variance = skew * wide, pt.square(wide)
        return [
            {"log_share": pt.log(weight), "eta": at["eta"] + shift, "variance": own + at["blur"]}
            for weight, shift, own in [
                (rest, -share * gap, ratio * variance),
                (share, rest * gap, variance),
            ]
        ]


@dataclass(frozen=True)
class Bernoulli(Family):
    name = "bernoulli"
    limits = (0, 1)
    expects = "0 or 1"

    def log_prob(self, y: Tensor, at: dict[str, Tensor]) -> Tensor:
        return y * at["eta"] - pt.softplus(at["eta"])

    def variance(self, at: dict[str, Tensor]) -> Tensor:
        return self.mean(at["eta"]) * self.mean(-at["eta"])

    def draw(self, at: dict[str, FloatArray], rng: np.random.Generator) -> FloatArray:
        return (rng.logistic(at["eta"]) > 0).astype(float)

    def mean(self, eta: Tensor) -> Tensor:
        return pt.sigmoid(eta)

    def link(self, mean: float) -> float:
        return float(special.logit(mean))

    def mean_variance(self, mean: FloatArray) -> FloatArray:
        return mean * (1 - mean) + 1e-6


@dataclass(frozen=True)
class Poisson(Family):
    name = "poisson"

    def log_prob(self, y: Tensor, at: dict[str, Tensor]) -> Tensor:
        return y * at["eta"] - pt.exp(at["eta"]) - pt.gammaln(y + 1)

    def variance(self, at: dict[str, Tensor]) -> Tensor:
        return self.mean(at["eta"])

    def draw(self, at: dict[str, FloatArray], rng: np.random.Generator) -> FloatArray:
        # NumPy refuses the huge rates that a wide prior can draw.
        return rng.poisson(np.exp(np.minimum(at["eta"], 40))).astype(float)


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """Counts with variance mean + mean^2 / alpha."""

    name = "negative_binomial"
    parameters: ClassVar = {"log_alpha": Parameter(1.5, 2.0)}

    def log_prob(self, y: Tensor, at: dict[str, Tensor]) -> Tensor:
        alpha, log_odds = pt.exp(at["log_alpha"]), at["eta"] - at["log_alpha"]
        ways = pt.gammaln(y + alpha) - pt.gammaln(alpha) - pt.gammaln(y + 1)
        return ways + y * log_odds - (y + alpha) * pt.softplus(log_odds)

    def variance(self, at: dict[str, Tensor]) -> Tensor:
        return self.mean(at["eta"]) + pt.exp(2 * at["eta"] - at["log_alpha"])

    def draw(self, at: dict[str, FloatArray], rng: np.random.Generator) -> FloatArray:
        alpha = np.exp(np.broadcast_to(at["log_alpha"], at["eta"].shape))
        frailty = np.maximum(rng.gamma(alpha, 1 / alpha), 1e-300)
        return super().draw({"eta": at["eta"] + np.log(frailty)}, rng)


FAMILIES: dict[str, Family] = {
    family.name: family for family in (Gaussian(), Bernoulli(), Poisson(), NegativeBinomial())
}


def shown_name(parameter: str) -> str:
    return parameter.replace("log_", "")


def to_shown(parameter: str, value: Tensor, y_scale: float) -> Tensor:
    """Turn a noise parameter, as an array or a tensor, into what the user sees."""
    return np.exp(value) * y_scale if "log_" in parameter else value


def from_shown(parameter: str, value: Tensor, y_scale: float) -> Tensor:
    return np.log(value / y_scale) if "log_" in parameter else value
