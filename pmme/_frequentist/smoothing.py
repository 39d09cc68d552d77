"""The choice of each spline's roughness and decay, by marginal likelihood."""

from dataclasses import replace

import numpy as np

from pmme._numerics.linalg import make_positive, marginalise
from pmme._splines.prior import ROUGHNESS_NU, Block, Prior
from pmme._types import FloatArray

_LOG_ROUGHNESS = np.linspace(-7, 7, 113)


def choose_smoothing(
    prior: Prior,
    names: list[str],
    point: FloatArray,
    gradient: FloatArray,
    information: FloatArray,
    reach: float = np.inf,
) -> tuple[Prior, float]:
    """Update these blocks from the quadratic expansion of a log-likelihood at `point`.

    No log roughness moves by more than `reach`. The largest move is returned too.
    """
    information = make_positive(information, prior.precision)
    pull = information @ (point - prior.mean) + gradient
    moved = 0.0
    for name in names:
        block = prior.blocks[name]
        if not block.spectrum.size:
            continue
        rough = prior.rough_positions(name)
        chosen = _choose(block, *marginalise(information, pull, prior.precision, rough), reach)
        change = np.log(chosen.roughness / block.roughness), chosen.decay - block.decay
        moved = max(moved, *np.abs(change))
        prior = prior.updated({name: chosen})
    return prior, moved


def _choose(block: Block, information: FloatArray, pull: FloatArray, reach: float) -> Block:
    """Take the posterior mean of the log roughness, then that of the decay given it."""
    profiles = np.array([block.profile(decay) for decay in block.decays])
    values, vectors = np.linalg.eigh(profiles[:, :, None] * information * profiles[:, None, :])
    squares = np.einsum("dk,dkj->dj", profiles * pull, vectors) ** 2

    def evidence(log_roughness: FloatArray) -> FloatArray:
        variance = np.exp(2 * log_roughness)[:, None, None]
        learnt = variance * np.maximum(values, 0)
        return (variance * squares / (1 + learnt) - np.log1p(learnt)).sum(axis=-1) / 2

    now, inflation = np.log(block.roughness), 1.0
    if not block.given:
        # The expansion of a log density fails for much rougher splines than the one at hand.
        grid = _LOG_ROUGHNESS if reach == np.inf else now + _LOG_ROUGHNESS / 2 - 2
        ratio = np.exp(2 * grid) / block.scale**2
        log_prior = grid - (ROUGHNESS_NU + 1) / 2 * np.log1p(ratio / ROUGHNESS_NU)
        weights = _normalise(evidence(grid) + log_prior[:, None]).sum(axis=1)
        inflation = float(weights @ np.exp(2 * (grid - weights @ grid)))
        now = np.clip(weights @ grid, now - reach, now + reach)
    decay = float(_normalise(evidence(np.array([now]))[0]) @ block.decays)
    return replace(block, roughness=float(np.exp(now)), decay=decay, inflation=inflation)


def _normalise(log_weights: FloatArray) -> FloatArray:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()
