"""One model and its data on the unit scale, in the form that the graphs take."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage

from pmme._basis import Basis, cell_centres, even_knots, paper_knots
from pmme._graphs.families import Family
from pmme._graphs.likelihood import LOG_WEIGHT, Batch, Design, Term
from pmme._inference.cells import Cells, bin_cells, row_cells
from pmme._inference.prior import Block, Prior, plain_block, spline_block
from pmme._inputs.observations import Observations
from pmme._inputs.scales import Scales, UnitData
from pmme._inputs.support import Support, variance_of_x
from pmme._types import FloatArray

T = dict(near=8, dk=18, ck=20, sk=4, blend=0.5, dst=0.0, cst=0.0, dr=1.0, cr=1.0, dq=1.0, dqm=0.0, dse=2.0, dblend=0.5, co=2, ridge=10.0, cells=48)


@dataclass(frozen=True, eq=False)
class Spec:
    """The user's choices, checked. `knots` are on the unit scale, and None means automatic."""

    support: Support
    knots: FloatArray | None = None
    degree: int = 3
    smoothing: float | None = None
    family: Family | None = None
    noise_sd: float | None = None


@dataclass(frozen=True, eq=False)
class Problem:
    spec: Spec
    data: Observations
    scales: Scales
    prior: Prior
    design: Design
    cells: Cells

    @property
    def target(self) -> str:
        """The block that the user is after."""
        return "density" if self.spec.family is None else "curve"

    @property
    def nodes(self) -> FloatArray:
        return cell_centres(self.cells.nodes)


def build_problem(spec: Spec, data: Observations, *, binned: bool = True) -> Problem:
    family = spec.family
    scales = Scales.of(data, spec.support, standardise_y=bool(family and not family.discrete))
    sketch = scales.apply(data.sketch())
    binned = binned and data.errors.sd.ndim == 0 and data.covariates is None
    nodes = cell_centres(_count_nodes(spec, sketch, binned))
    weights = _guess_density(sketch, nodes)

    if binned:
        cells = bin_cells(data, scales, len(nodes), discrete=bool(family and family.discrete))
    else:
        cells = row_cells(data, scales, len(nodes))
    blocks, terms = {}, {}

    def add(name: str, local: str, block: Block, shape: FloatArray | None = None) -> None:
        blocks[name] = block
        if block.basis is not None:
            terms[name] = Term(local, block.basis.design(nodes) @ block.columns)
        else:
            terms[name] = Term(local) if shape is None else Term(local, shape[:, None], by_row=True)

    def spline(name: str, knots: FloatArray, *prior: Any, stiffening: float = 0.0) -> Block:
        """The user's knots, degree and smoothing are for the target. Nuisances keep their own."""
        if name != ("curve" if family else "density"):
            return spline_block(Basis(knots, 3), nodes, weights, *prior, None, stiffening)
        if spec.knots is not None:
            knots = spec.knots
        elif spec.smoothing == 0:
            knots = paper_knots(data.size)
        basis = Basis(knots, spec.degree)
        return spline_block(basis, nodes, weights, *prior, spec.smoothing, stiffening)

    covariates = 0 if data.covariates is None else data.covariates.shape[1]
    knots = _place_knots(T["dk"], weights, T["dblend"])
    add("density", LOG_WEIGHT, spline("density", knots, [None, (0, 2.0), (T["dqm"], T["dq"])], T["dr"], stiffening=T["dst"]))
    if covariates:
        centred = nodes - weights @ nodes
        add("tilt", LOG_WEIGHT, plain_block(covariates, 0, 10), centred / (weights @ centred**2) ** 0.5)
    constants = {}
    if family is not None:
        assert sketch.y is not None
        level = family.link((sketch.y.sum() + 0.5 * family.discrete) / (len(sketch.y) + 1))
        knots = _place_knots(T["ck"], weights, T["blend"])
        add("curve", "eta", spline("curve", knots, [(level, 3.0), (0, 3.0), (0, 1.0)][: T["co"]], T["cr"], stiffening=T["cst"]))
        if covariates:
            add("effects", "eta", plain_block(covariates, 0, 5), np.ones(len(nodes)))
        constants["blur"] = np.array(cells.y_blur)
        for name, (mean, sd, roughness) in family.parameters.items():
            if spec.noise_sd is not None:
                constants[name] = np.array(np.log(spec.noise_sd / scales.y_scale))
            elif roughness is None:
                add(name, name, plain_block(1, mean, sd))
            else:
                knots = _place_knots(T["sk"], weights, T["blend"])
                add(name, name, spline(name, knots, [(mean, sd), (0, 0.5)], roughness, stiffening=T["cst"]))
    return Problem(spec, data, scales, Prior(blocks), Design(family, terms, constants), cells)


def _count_nodes(spec: Spec, data: UnitData, binned: bool) -> int:
    """Make the cells small beside the error, the spread of X and the gaps between knots."""
    sd = np.quantile(data.errors.row_sd, 0.1)
    if spec.family is None:
        least, most = (128, 512) if binned else (64, 128)
    else:
        least, most = T["cells"], 256 if binned and sd == 0 else 128
    spread = np.subtract(*np.quantile(data.w, [0.75, 0.25]))
    wanted = np.clip(max(1.5 / max(sd, 1e-9), 8 / max(spread, 1e-9)), least, most)
    if spec.knots is not None:
        gap = np.diff(spec.knots, prepend=0, append=1).min()
        wanted = max(wanted, min(2 / gap, 512))
    return 8 * int(np.ceil(wanted / 8 - 1e-6))


def _guess_density(data: UnitData, nodes: FloatArray) -> FloatArray:
    """Say roughly where X lies, by shrinking the readings to its variance. It sets only scales."""
    variance, error = variance_of_x(data.w, data.errors.row_sd**2)
    variance = max(variance, 0) + T["dse"] * error
    centre = np.average(data.w, weights=1 / (variance + data.errors.row_sd**2 + 0 * data.w))
    shrunk = centre + (data.w - centre) * np.sqrt(variance / (variance + data.errors.row_sd**2))
    position = np.clip(shrunk * len(nodes) - 0.5, 0, len(nodes) - 1 - 1e-9)
    below, share = np.divmod(position, 1)
    counts = np.bincount(np.r_[below, below + 1].astype(int), np.r_[1 - share, share], len(nodes))
    width = max(np.sqrt(variance) * len(data.w) ** -0.2 * len(nodes), 1)
    smooth = ndimage.gaussian_filter1d(counts, width)
    return 0.99 * smooth / smooth.sum() + 0.01 / len(nodes)


def _place_knots(count: int, weights: FloatArray, blend: float) -> FloatArray:
    """Go halfway from equal spacing to the quantiles of X, to follow skewed data but not lose its tail."""
    edges = np.linspace(0, 1, len(weights) + 1)
    cumulative = blend * np.r_[0, np.cumsum(weights)] + (1 - blend) * edges
    return np.interp(even_knots(count), cumulative, edges)
