"""The Gaussian prior whose log is the roughness penalty, in coordinates that make it diagonal."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pmme._basis import Basis, split_by_roughness
from pmme._types import BoolArray, FloatArray

#: The prior sd that stands for no prior at all.
FLAT = 1e5

#: Each roughness has a half-Student-t prior with this many degrees of freedom.
ROUGHNESS_NU = 4.0


@dataclass(frozen=True, eq=False)
class Block:
    """The independent normal coefficients of one term.

    The `rough` ones have the block's roughness for their sd. That is `roughness` if `fixed`, and
    otherwise is estimated, under a prior of that scale. `columns` turns the coefficients into
    those of the B-splines in `basis`.
    """

    mean: FloatArray
    sd: FloatArray
    rough: BoolArray
    columns: FloatArray
    basis: Basis | None = None
    roughness: float = 1.0
    fixed: bool = True


def plain_block(size: int, mean: float, sd: float) -> Block:
    return Block(np.full(size, mean), np.full(size, sd), np.zeros(size, bool), np.eye(size))


def spline_block(
    basis: Basis,
    nodes: FloatArray,
    weights: FloatArray,
    polynomial: list[tuple[float, float] | None],
    roughness: float,
    smoothing: float | None = None,
    stiffening: float = 0.0,
) -> Block:
    """Put a prior on a spline, with `weights` saying where on the `nodes` the data are.

    `polynomial` has a prior mean and sd for each degree that the penalty ignores, or None to leave
    that degree out. A `smoothing` weight is 1 / roughness^2, and 0 lifts the whole prior.
    """
    smooth, rough = split_by_roughness(basis, len(polynomial), stiffening, nodes, weights)
    used = {k: prior for k, prior in enumerate(polynomial[: smooth.shape[1]]) if prior}
    mean, sd = np.array([*used.values(), *[(0.0, 1.0)] * rough.shape[1]]).reshape(-1, 2).T
    columns = np.hstack([smooth[:, list(used)], rough])
    is_rough = np.arange(len(mean)) >= len(used)
    if smoothing == 0:
        return Block(mean, np.full(len(sd), FLAT), np.zeros_like(is_rough), columns, basis)
    fixed = smoothing is not None or not is_rough.any()
    return Block(mean, sd, is_rough, columns, basis, smoothing**-0.5 if smoothing else roughness, fixed)


@dataclass(frozen=True, eq=False)
class Prior:
    """All the blocks, laid end to end as one vector of coefficients."""

    blocks: dict[str, Block]

    @cached_property
    def slices(self) -> dict[str, slice]:
        ends = np.cumsum([0] + [len(block.mean) for block in self.blocks.values()]).tolist()
        return {name: slice(*ends[k : k + 2]) for k, name in enumerate(self.blocks)}

    @cached_property
    def mean(self) -> FloatArray:
        return np.concatenate([block.mean for block in self.blocks.values()])

    @property
    def roughness(self) -> dict[str, float]:
        return {name: block.roughness for name, block in self.blocks.items() if block.rough.any()}

    def precision(self, roughness: dict[str, float]) -> FloatArray:
        sds = [np.where(b.rough, roughness.get(name, 1.0), b.sd) for name, b in self.blocks.items()]
        return np.concatenate(sds) ** -2.0

    def split(self, vector: FloatArray) -> dict[str, FloatArray]:
        return {name: vector[..., where] for name, where in self.slices.items()}
