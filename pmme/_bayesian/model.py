"""The PyMC model: the likelihood that the MAP fits climb, with priors on the smoothing too."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmme._bayesian.whitening import Whitening
from pmme._frequentist.mode import Mode
from pmme._messages import check_choice
from pmme._model.design import Batch
from pmme._model.estimated_sd import blend_kernels, kernels_by_error_sd
from pmme._model.likelihood import log_likelihood
from pmme._model.problem import Problem, error_parameters
from pmme._numerics.linalg import inverse_root, make_positive, marginalise
from pmme._numerics.logs import log_normalise
from pmme._splines.grid import REPORTED, cell_centres
from pmme._splines.prior import ROUGHNESS_NU, Block
from pmme._types import FloatArray, IntArray, Tensor


def free_roughnesses(problem: Problem) -> dict[str, str]:
    """Name the variable of each block whose roughness is random. A given `smoothing` fixes all.

    That of the noise's shape is always fixed: normal noise says nothing about it, and the sampler
    would only wander.
    """
    blocks = problem.prior.blocks if problem.spec.smoothing is None else {}
    names = {"density": "density", "curve": "curve"}
    parameters = {**error_parameters(problem.data.measurement), **problem.spec.noise_parameters}
    names |= {name: p.name_shown(name) for name, p in parameters.items() if p.is_log}
    return {
        name: f"{shown}_roughness"
        for name, shown in names.items()
        if name in blocks and blocks[name].spectrum.size
    }


def noise_levels(problem: Problem) -> dict[str, str]:
    """Name the first coefficient of each noise parameter, which is its average over X."""
    return {name: p.name_shown(name) for name, p in problem.spec.noise_parameters.items()}


def check_priors(problem: Problem, priors: Any) -> dict[str, Tensor]:
    if not isinstance(priors, Mapping | None):
        raise TypeError(f"`priors` must be a dict of names and distributions, not {priors!r}.")
    names = [*free_roughnesses(problem).values(), *noise_levels(problem).values()]
    for name, prior in (priors or {}).items():
        check_choice("name in `priors`:", name, names)
        if not (isinstance(prior, pt.TensorVariable) and prior.owner and prior.ndim == 0):
            raise TypeError(
                f"`priors[{name!r}]` must be a scalar PyMC distribution made with `.dist`, such as "
                f"`pm.HalfNormal.dist(1)`, not {prior!r}."
            )
    return dict(priors or {})


def build_pymc_model(problem: Problem, mode: Mode, priors: dict[str, Tensor]) -> pm.Model:
    """`mode` supplies the decays, any fixed roughness, and the sampler's coordinates."""
    prior, y_scale = mode.prior, problem.scales.y_scale
    parameters, shown = problem.spec.noise_parameters, noise_levels(problem)
    levels = {prior.slices[name].start: name for name in shown}
    replaced = {k: name for k, name in levels.items() if shown[name] in priors}
    kept = np.setdiff1d(np.arange(len(mode.point)), list(replaced))
    labels = [f"{name}[{k}]" for name, b in prior.blocks.items() for k in range(len(b.mean))]
    coords = {"coefficient": np.array(labels)[kept], "x": problem.spec.support.from_unit(REPORTED)}

    # `model=None` keeps it out of any model context that the user has open.
    with pm.Model(coords=coords, model=None) as model:

        def register(name: str) -> Tensor:
            return model.register_rv(priors[name].owner.clone().default_output(), name)

        def prior_sd(name: str, block: Block) -> Tensor:
            if not (variable := free_roughnesses(problem).get(name)):
                return block.sd
            if variable in priors:
                roughness = register(variable)
            else:
                roughness = pm.HalfStudentT(variable, nu=ROUGHNESS_NU, sigma=block.scale)
            return pt.concatenate([block.smooth_sd, roughness * block.profile(block.decay)])

        sd = pt.concatenate([prior_sd(name, block) for name, block in prior.blocks.items()])
        vector = pm.Normal(
            "coefficients",
            mu=prior.mean[kept],
            sigma=sd[kept] if replaced else sd,
            dims="coefficient",
            default_transform=_whitening(mode, kept, list(free_roughnesses(problem))),
            initval=mode.point[kept],
        )
        for k, name in replaced.items():
            level = parameters[name].from_shown(register(shown[name]), y_scale)
            vector = pt.concatenate([vector[:k], level[None], vector[k:]])
        for k, name in levels.items():
            if k not in replaced:
                pm.Deterministic(shown[name], parameters[name].to_shown(vector[k], y_scale))
        coefficients = {name: vector[where] for name, where in prior.slices.items()}

        batch, errors = Batch(*map(_as_tensors, problem.units.batch())), problem.data.measurement
        if errors.log_sd_error:
            z = pm.Normal("error_sd_z")
            pm.Deterministic(
                "error_sd", errors.sd_at(errors.estimate.mean()) * pt.exp(errors.log_sd_error * z)
            )
            kernels = pt.as_tensor(kernels_by_error_sd(problem.units, [slice(None)])[0])
            batch = batch._replace(kernel=blend_kernels(kernels, z))
        pm.Potential(
            "data", pt.dot(batch.counts, log_likelihood(problem.design, coefficients, batch))
        )
        _add_curves(problem, coefficients)
    return model


def _as_tensors(part: Any) -> Any:
    if isinstance(part, dict):
        return {name: pt.as_tensor(values) for name, values in part.items()}
    return None if part is None else pt.as_tensor(part)


def _whitening(mode: Mode, kept: IntArray, varying: list[str]) -> Whitening:
    """Find the sampler's coordinates from the expansion of the log-likelihood at the mode.

    The rough coefficients of each `varying` block are rotated until the data, like the prior, make
    them independent. The other coefficients are standardised given those.
    """
    prior = mode.prior
    information = make_positive(mode.expansion.information, prior.precision)
    pull = information @ (mode.point - prior.mean) + mode.expansion.gradient
    information, pull = marginalise(information, pull, prior.precision, kept)
    precision, size = prior.precision[kept], len(kept)

    mixing, factor = np.zeros((size, size)), np.sqrt(precision)
    own_information, own_pull = np.zeros((2, size))
    others = np.ones(size, bool)
    for name in varying:
        block = prior.blocks[name]
        rough, profile = (
            np.searchsorted(kept, prior.rough_positions(name)),
            block.profile(block.decay),
        )
        marginal, marginal_pull = marginalise(information, pull, precision, rough)
        values, vectors = np.linalg.eigh(marginal * np.outer(profile, profile))
        mixing[np.ix_(rough, rough)] = rotation = profile[:, None] * vectors
        own_information[rough], own_pull[rough] = np.maximum(values, 0), marginal_pull @ rotation
        factor[rough], others[rough] = 1 / profile, False

    root = inverse_root(information[np.ix_(others, others)] + np.diag(precision[others]))
    offset = prior.mean[kept]
    offset[others] += root @ root.T @ pull[others]
    mixing[others] = -root @ root.T @ information[others] @ mixing
    mixing[np.ix_(others, others)] = root
    return Whitening(offset, mixing, factor, own_information, own_pull)


def _add_curves(problem: Problem, coefficients: dict[str, Tensor]) -> None:
    def spline(name: str, x: FloatArray) -> Tensor:
        block = problem.prior.blocks[name]
        assert block.basis is not None
        return pt.dot(block.basis.design(x) @ block.columns, coefficients[name])

    # The grid is normalised along with the centres, but carries no weight itself.
    centres = cell_centres(problem.units.grid.size)
    weights = np.full(len(centres), np.log(problem.spec.support.width / len(centres)))
    weights = np.concatenate([np.full(len(REPORTED), -np.inf), weights])
    log_density = log_normalise(spline("density", np.concatenate([REPORTED, centres])), weights)
    pm.Deterministic("density", pt.exp(log_density[: len(REPORTED)]), dims="x")
    if (family := problem.spec.family) is not None:
        eta = problem.scales.y_shift + problem.scales.y_scale * spline("curve", REPORTED)
        pm.Deterministic("curve", family.mean(eta), dims="x")
