"""One model and its data, in the form that the graphs take."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pmme._inputs.observations import Observations
from pmme._model import defaults
from pmme._model.binning import bin_units, can_bin
from pmme._model.design import Design, Term
from pmme._model.factor import Parameter
from pmme._model.grouping import MANY_ROWS, assigned_units, group_units
from pmme._model.measurement.base import Measurement
from pmme._model.outcome import Family
from pmme._model.population import LOG_WEIGHT
from pmme._model.rough import reliability, rough_density
from pmme._model.scales import Scales
from pmme._model.units import Units
from pmme._splines.basis import Basis, paper_knots
from pmme._splines.grid import Grid, Support
from pmme._splines.prior import Block, Prior, SplinePrior, plain_block, spline_block, trend_block
from pmme._types import FloatArray, IntArray

#: The blocks of the linear predictor. Those before them are the readings', and those after them
#: the noise's.
CURVE = ("curve", "effects")
#: Enough rows to place the covariates' coefficients within a small part of a bin.
_PILOT_ROWS = 3000
#: The prior sd of a coefficient that is known.
_KNOWN_SD = 1e-4


@dataclass(frozen=True, eq=False)
class Spec:
    """The user's choices, checked. `knots` are on the unit scale, and None means automatic."""

    support: Support
    knots: FloatArray | None = None
    degree: int = 3
    smoothing: float | None = None
    family: Family | None = None
    noise_sd: float | None = None

    @property
    def target(self) -> str:
        """The block that the user is after."""
        return "density" if self.family is None else "curve"

    @property
    def noise_parameters(self) -> Mapping[str, Parameter]:
        """The family's parameters, unless they are known."""
        return self.family.parameters if self.family and not self.noise_sd else {}


@dataclass(frozen=True, eq=False)
class Problem:
    spec: Spec
    data: Observations
    scales: Scales
    prior: Prior
    design: Design
    units: Units

    def to_rows(self, log_likelihoods: FloatArray) -> FloatArray:
        """Carry log-likelihoods from the units, on the last axis, to rows in the user's units."""
        return self.units.to_rows(log_likelihoods) - np.log(self.scales.y_scale)

    def with_units(self, units: Units) -> "Problem":
        constants = self.design.constants | {"blur": np.array(units.blur)}
        return replace(self, units=units, design=self.design._replace(constants=constants))

    def readings_alone(self) -> tuple["Problem", IntArray | None]:
        """Give the problem with y left out, and which of its units each of these has, if fewer."""
        names = list(self.design.terms)
        before = tuple(names[: names.index("curve")])
        design, (units, index) = self.design.only(before), self.units.without_y()
        design = design._replace(family=None)
        return replace(self, prior=self.prior.only(before), design=design, units=units), index


def build_problem(
    spec: Spec,
    data: Observations,
    *,
    binned: bool = True,
    scales: Scales | None = None,
    pilot: Callable[[Problem], dict[str, FloatArray]] | None = None,
) -> Problem:
    """`pilot` fits a problem of a few rows, so that many rows with covariates can be merged."""
    continuous = bool(spec.family and not spec.family.discrete)
    scales = scales or Scales.of(data, spec.support, standardise_y=continuous)
    sketch, binned = data.sketch(), binned and can_bin(data)
    size = defaults.count_cells(
        sketch.measurement, spec.support, spec.knots, bool(spec.family), binned
    )
    grid = defaults.lay_cells(sketch.measurement, spec.support, size)
    prior = Prior(_blocks(spec, sketch, data.size, scales, grid))
    splines = {name: (block.basis, block.columns) for name, block in prior.blocks.items()}
    design = build_design(spec, data.measurement, scales, grid, splines)

    def problem(data: Observations, units: Units) -> Problem:
        return Problem(spec, data, scales, prior, design, units).with_units(units)

    if binned:
        return problem(data, bin_units(data, scales, grid, continuous))
    if data.measurement.assigned and not spec.family:
        return problem(data, assigned_units(data, scales, grid))
    found = None
    if pilot and data.size > MANY_ROWS and (names := list(scales.covariates(sketch))):
        few = data.sketch(_PILOT_ROWS)
        coefficients = pilot(problem(few, group_units(few, scales, grid, continuous)))
        found = {name: coefficients[name] for name in names}
    return problem(data, group_units(data, scales, grid, continuous, found))


def _blocks(
    spec: Spec, sketch: Observations, rows: int, scales: Scales, grid: Grid
) -> dict[str, Block]:
    centres, weights = grid.unit_centres, rough_density(sketch.measurement, grid)
    covariates, blocks = scales.covariates(sketch), {}

    def add_spline(name: str, count: int, prior: SplinePrior) -> None:
        basis, smoothing = Basis(defaults.place_knots(count, weights, grid.unit_edges), 3), None
        # The user's knots, degree and smoothing are for the target. Nuisances keep their own.
        if name == spec.target:
            default = paper_knots(rows) if spec.smoothing == 0 else basis.interior
            basis = Basis(default if spec.knots is None else spec.knots, spec.degree)
            smoothing = spec.smoothing
        blocks[name] = spline_block(basis, centres, weights, prior, smoothing)

    def add_covariates(name: str, sd: float) -> None:
        if name in covariates:
            blocks[name] = plain_block(covariates[name].shape[1], 0, sd)

    add_spline("density", defaults.DENSITY_KNOTS, defaults.DENSITY_PRIOR)
    add_covariates(
        "tilt", defaults.TILT_SD / float(np.cov(centres, aweights=weights, ddof=0)) ** 0.5
    )
    if sketch.measurement.assigned and spec.family:
        blocks["density"] = _known_density(blocks["density"], centres, weights)
    for name, (mean, sd, roughness, _) in error_parameters(sketch.measurement).items():
        blocks[name] = plain_block(1, mean, sd)
        if roughness is not None:
            basis = Basis(defaults.place_knots(defaults.ERROR_KNOTS, weights, grid.unit_edges), 3)
            blocks[name] = trend_block(basis, centres, weights, mean, sd, roughness)
    if (family := spec.family) and (y := scales.response(sketch)) is not None:
        # Half an event keeps the link of a mean count finite.
        level = family.link((y.sum() + 0.5 * family.discrete) / (len(y) + 1))
        prior = defaults.curve_prior(level, reliability(sketch.measurement))
        add_spline("curve", defaults.CURVE_KNOTS, prior)
        add_covariates("effects", defaults.EFFECT_SD)
    for name, parameter in spec.noise_parameters.items():
        if parameter.roughness is None:
            blocks[name] = plain_block(1, parameter.mean, parameter.sd)
        else:
            add_spline(name, defaults.NOISE_KNOTS, defaults.noise_prior(parameter))
    return blocks


def error_parameters(measurement: Measurement) -> Mapping[str, Parameter]:
    return measurement.law.parameters if measurement.law else {}


def _known_density(block: Block, centres: FloatArray, weights: FloatArray) -> Block:
    """Hold a log density at these weights. Assigned values give it, so it is only reported."""
    assert block.basis is not None
    design = np.column_stack([np.ones(len(centres)), block.basis.design(centres) @ block.columns])
    mean = np.linalg.lstsq(design * np.sqrt(weights)[:, None], np.log(weights) * np.sqrt(weights))[
        0
    ]
    return Block(mean[1:], np.full(len(mean) - 1, _KNOWN_SD), block.columns, block.basis)


def build_design(
    spec: Spec,
    measurement: Measurement,
    scales: Scales,
    grid: Grid,
    splines: dict[str, tuple[Basis | None, Any]],
) -> Design:
    """Say what each block does. `splines` has its basis and its columns of coefficients."""
    centres, edges = grid.unit_centres, grid.unit_edges
    terms = {
        "tilt": Term({LOG_WEIGHT: centres[:, None] - 0.5}, by_row=True),
        "effects": Term({"eta": np.ones((grid.size, 1))}, by_row=True),
    }
    for name, (basis, columns) in splines.items():
        at_centres = basis and basis.design(centres) @ columns
        if name == "curve" and basis:
            rises = np.diff(basis.design(edges), axis=0) @ columns
            terms[name] = Term({"eta": at_centres, "rise": rises})
        elif name == "density" and measurement.assigned and spec.family:
            terms[name] = Term({LOG_WEIGHT: np.zeros_like(at_centres)})
        elif name not in terms:
            terms[name] = Term({LOG_WEIGHT if name == "density" else name: at_centres})
    constants: dict[str, Any] = {"blur": 0.0, LOG_WEIGHT: np.log(grid.widths / grid.step)}
    constants |= measurement.constants(grid)
    if spec.family and spec.noise_sd:
        constants |= spec.family.at_variance((spec.noise_sd / scales.y_scale) ** 2)
    constants = {name: np.asarray(value) for name, value in constants.items()}
    return Design(measurement.law, spec.family, {name: terms[name] for name in splines}, constants)
