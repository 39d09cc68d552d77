"""One model and its data on the unit scale, in the form that the graphs take."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage, stats

from pmme._basis import Basis, cell_centres, even_knots, paper_knots
from pmme._graphs.families import Family
from pmme._graphs.likelihood import LOG_WEIGHT, Design, Term
from pmme._inference.cells import Cells, bin_cells, row_cells
from pmme._inference.prior import Prior, SplinePrior, plain_block, spline_block
from pmme._inputs.binning import spreads_about_trend
from pmme._inputs.observations import Observations
from pmme._inputs.scales import Scales, UnitData
from pmme._inputs.support import Support, reliability, variance_of_x
from pmme._types import FloatArray

DENSITY_KNOTS, CURVE_KNOTS, NOISE_KNOTS = 16, 20, 3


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

    def to_rows(self, log_densities: FloatArray) -> FloatArray:
        """Carry log densities from the cells, on the last axis, to rows in the user's units."""
        values = self.cells.to_rows(log_densities, self.scales.apply(self.data))
        values -= np.log(self.scales.support.width * self.scales.y_scale)
        return values

    def with_cells(self, cells: Cells) -> "Problem":
        return replace(self, cells=cells)

    def density_alone(self) -> "Problem":
        """Give the problem of estimating the density from `w`, with y left out."""
        terms = {name: term for name, term in self.design.terms.items() if term.local == LOG_WEIGHT}
        prior = self.prior.only(tuple(terms))
        return replace(
            self, prior=prior, design=Design(None, terms, {}), cells=self.cells.without_y()
        )


def build_problem(
    spec: Spec, data: Observations, *, binned: bool = True, scales: Scales | None = None
) -> Problem:
    family = spec.family
    scales = scales or Scales.of(
        data, spec.support, standardise_y=bool(family and not family.discrete)
    )
    sketch, share = scales.apply(data.sketch()), reliability(data)
    binned = binned and data.errors.sd.ndim == 0 and data.covariates is None
    nodes = cell_centres(_count_nodes(spec, sketch, binned, share))
    weights = _guess_density(sketch, nodes)
    if binned:
        cells: Cells = bin_cells(data, scales, len(nodes), bool(family and family.discrete))
    else:
        cells = row_cells(data, scales, len(nodes))

    blocks = {}

    def add_spline(name: str, count: int, prior: SplinePrior) -> None:
        basis, smoothing = Basis(_place_knots(count, weights), 3), None
        # The user's knots, degree and smoothing are for the target. Nuisances keep their own.
        if name == ("curve" if family else "density"):
            default = paper_knots(data.size) if spec.smoothing == 0 else basis.interior
            basis = Basis(default if spec.knots is None else spec.knots, spec.degree)
            smoothing = spec.smoothing
        blocks[name] = spline_block(basis, nodes, weights, prior, smoothing)

    def add_covariates(name: str, sd: float) -> None:
        if data.covariates is not None:
            blocks[name] = plain_block(data.covariates.shape[1], 0, sd)

    # The third derivative is penalised, so the density shrinks toward a normal. The penalty eases
    # toward the ends of the support, where a log density often plunges.
    prior = SplinePrior([None, (0, 2.0), (0, 0.7)], 1.0, taper=5)
    add_spline("density", DENSITY_KNOTS, prior)
    centred = nodes - weights @ nodes
    add_covariates("tilt", 10 / float(weights @ centred**2) ** 0.5)
    if family is not None:
        level = family.link((sketch.y.sum() + 0.5 * family.discrete) / (len(sketch.y) + 1))
        # Once the error is larger than X, the data can no longer show that a curve is rough. The
        # prior has to allow for it, or the band would be narrow around a straight line.
        hidden = float(np.clip((0.5 - share) / 0.3, 0, 1))
        prior = SplinePrior(
            [(level, 3.0), (0, 3.0)], 0.35 + 0.65 * hidden, decay=1.4 - 0.7 * hidden
        )
        add_spline("curve", CURVE_KNOTS, prior)
        add_covariates("effects", 5)
        for name, (mean, sd, roughness) in ({} if spec.noise_sd else family.parameters).items():
            if name == "noise_log_sd":
                # Nor can they rule out a noise of 0, which the grid is too coarse to sum over.
                sd *= 1 - 0.85 * hidden
            if roughness is None:
                blocks[name] = plain_block(1, mean, sd)
            else:
                add_spline(name, NOISE_KNOTS, SplinePrior([(mean, sd), (0, 0.5)], roughness))

    columns = {n: b.basis and b.basis.design(nodes) @ b.columns for n, b in blocks.items()}
    design = build_design(spec, scales, nodes, columns, cells.y_blur)
    return Problem(spec, data, scales, Prior(blocks), design, cells)


def build_design(
    spec: Spec, scales: Scales, nodes: FloatArray, columns: dict[str, Any], blur: float = 0.0
) -> Design:
    """Say what each block of coefficients does. `columns` has each spline's, at the nodes."""
    terms = {
        "density": Term(LOG_WEIGHT, columns["density"]),
        # Covariates tilt the density of X by exp(slope * x), which for a normal X is a shift.
        "tilt": Term(LOG_WEIGHT, nodes[:, None] - 0.5, by_row=True),
        "curve": Term("eta", columns.get("curve")),
        "effects": Term("eta", np.ones((len(nodes), 1)), by_row=True),
    }
    constants = {} if spec.family is None else {"blur": np.array(blur)}
    if spec.noise_sd:
        constants["noise_log_sd"] = np.array(np.log(spec.noise_sd / scales.y_scale))
    chosen = {name: terms.get(name, Term(name, matrix)) for name, matrix in columns.items()}
    return Design(spec.family, chosen, constants)


def _count_nodes(spec: Spec, data: UnitData, binned: bool, share: float) -> int:
    """Make the cells small beside the error, the spread of X, the noise and the knots' gaps.

    `share` is the reliability, which is about the most of y's variance that w can explain.
    """
    sd = float(np.quantile(data.errors.row_sd, 0.1))
    if spec.family is None:
        least, most = (128, 512) if binned else (64, 128)
    else:
        # With little noise, the curve's steps from cell to cell would make the law of y a comb.
        unexplained = np.mean(spreads_about_trend(data.w, stats.zscore(data.y)) ** 2)
        precise = spec.family.limits != (0, 1) and 1 - unexplained > max(0.85 * share, 0.3)
        least, most = 128 if precise else 48, 256 if binned and sd == 0 else 128
    spread = np.subtract(*np.quantile(data.w, [0.75, 0.25]))
    wanted = np.clip(max(1.5 / max(sd, 1e-9), 8 / max(spread, 1e-9)), least, most)
    if spec.knots is not None:
        gap = np.diff(spec.knots, prepend=0, append=1).min()
        wanted = max(wanted, min(2 / gap, 512))
    return 8 * int(np.ceil(wanted / 8 - 1e-6))


def _guess_density(data: UnitData, nodes: FloatArray) -> FloatArray:
    """Say roughly where X lies, by shrinking the readings to its variance. It sets only scales."""
    variance, error = variance_of_x(data.w, data.errors.row_sd**2)
    variance = max(variance, 0) + 2 * error
    kept = np.broadcast_to(variance / (variance + data.errors.row_sd**2), data.w.shape)
    centre = np.average(data.w, weights=kept)
    shrunk = centre + (data.w - centre) * np.sqrt(kept)
    position = np.clip(shrunk * len(nodes) - 0.5, 0, len(nodes) - 1 - 1e-9)
    below, share = np.divmod(position, 1)
    counts = np.bincount(np.r_[below, below + 1].astype(int), np.r_[1 - share, share], len(nodes))
    width = max(np.sqrt(variance) * len(data.w) ** -0.2 * len(nodes), 1)
    smooth = ndimage.gaussian_filter1d(counts, width)
    return 0.99 * smooth / smooth.sum() + 0.01 / len(nodes)


def _place_knots(count: int, weights: FloatArray) -> FloatArray:
    """Go halfway from equal steps to the quantiles of X, to follow skewed data and keep a tail."""
    edges = np.linspace(0, 1, len(weights) + 1)
    cumulative = (np.r_[0, np.cumsum(weights)] + edges) / 2
    return np.interp(even_knots(count), cumulative, edges)
