"""The regressions of one backward pass, on bases that are kept while they suit the crowd."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfgtorch.approximation import (
    Basis,
    FittedValue,
    Regression,
    fit_exponential,
    select_basis,
    slight_misfit,
)
from mfgtorch.randomness import stream
from mfgtorch.solvers.fitted_value.refinement import Effort
from mfgtorch.solvers.fitted_value.samples import Samples
from mfgtorch.spaces import StateSpace

_STILL = 1e-4  # in standard units
_EXACT = 1e-7  # a relative misfit of the quadratics that is only rounding
_GAIN = 0.1  # the share of their misfit that an exponential may leave


@dataclass(frozen=True)
class Fitting:
    """Fits values that spread by at least `least`. With `renew`, no basis is kept."""

    effort: Effort
    seed: int
    renew: bool
    space: StateSpace
    steps: int
    least: float
    own_only: bool  # whether all but the quadratics read the agent's state alone
    discrete: tuple[int, ...]  # the coordinates that take only a few values
    with_alive: bool = False  # whether `crowd.alive` is the last coordinate of the points

    def regression(
        self,
        step: int,
        samples: Samples,
        points: Tensor,
        usable: Tensor,
        targets: Tensor,
        basis: Basis | None,
        known: Basis,
    ) -> tuple[Basis, Regression, bool]:
        """Keep `basis`, or select one from the `known` ridges. Return it with its regression."""
        quadratics, flat = self._framed(samples, points)
        weights = (samples.weights * usable).flatten()
        renewed = basis is None or self.renew or not _suits(basis, quadratics)
        if basis is None or renewed:
            generator, kept = stream(self.seed, "directions", step), weights > 0
            y, capacity = quadratics.standard(flat[kept]), self.effort.capacity
            only = self._own_directions(quadratics, samples) if self.own_only else None
            basis = select_basis(
                quadratics, y, weights[kept], targets[kept], capacity, known, generator, only
            )
        return basis, Regression(basis, basis.standard(flat), weights), renewed

    def value(
        self,
        step: int,
        samples: Samples,
        points: Tensor,
        values: Tensor,
        basis: Basis | None,
        known: Basis,
    ) -> tuple[FittedValue, float]:
        """Fit `values` [C, n]. Return the fit with its relative squared misfit over the crowd."""
        targets = values.nan_to_num(0, 0, 0).reshape(-1, 1)
        crowd_weights = samples.crowd_weights().flatten()
        units, usable = self.value_unit(targets, crowd_weights), values.isfinite()
        if exact := self.exponential(samples, points, usable, targets, units):
            return exact
        basis, regression, _ = self.regression(
            step, samples, points, usable, targets / units, basis, known
        )
        weights = regression.solve(targets)
        misfit = crowd_weights @ (targets - regression.features @ weights).square()
        value = FittedValue(basis, weights[:, 0], self.blur(samples))
        return value, float(misfit * regression.optimism / units.square())

    def exponential(
        self, samples: Samples, points: Tensor, usable: Tensor, targets: Tensor, unit: Tensor
    ) -> tuple[FittedValue, float] | None:
        """Return a line plus an exponential, and its squared misfit, if that is all but 0."""
        basis, flat = self._framed(samples, points)
        y, weights = basis.standard(flat), (samples.weights * usable).flatten()
        if basis.wrapped:
            return None
        # Near the centre, the curvature of w exp(a·y) is its slope times a.
        near = Regression(basis, y, weights * (-0.5 * y.square().mean(1)).exp())
        slope, curvature = basis.trend(near.solve(targets)[:, 0])
        rough = float((near.weights @ near.residual(targets).square()).sqrt() / unit)
        if rough < _EXACT:
            return None
        rate = curvature @ slope / slope.square().sum()
        line, growth, misfit = fit_exponential(y, weights, targets[:, 0], rate, float(unit))
        if not misfit < min(slight_misfit(self.effort.capacity), _GAIN * rough):
            return None
        line = torch.nn.functional.pad(line, (0, basis.size - len(line)))
        return FittedValue(basis, line, 0 * samples.unit, exponential=growth), misfit**2

    def _framed(self, samples: Samples, points: Tensor) -> tuple[Basis, Tensor]:
        """Return the quadratics for the `points` [C, n, D], and those points as rows."""
        quadratics, flat = samples.frame(points, self.space, self.with_alive), points.flatten(0, 1)
        # A crowd that the common noise has not moved yet tells nothing of other means.
        still = quadratics.standard(flat).abs().amax(0) < _STILL
        return quadratics, torch.where(still, quadratics.centre, flat)

    def blur(self, samples: Samples) -> Tensor:
        """Return the least variance [d] that a fitted value is averaged over."""
        blur = (self.effort.blur * samples.unit).square() / self.steps
        blur[list(self.discrete)] = 0
        return blur

    def value_unit(self, values: Tensor, weights: Tensor) -> Tensor:
        """Return the unit [1] for errors of the `values`."""
        variance = weights @ (values - weights @ values).square()
        return (variance + self.least**2 + 1e-12 * values.square().mean(0) + 1e-300).sqrt()

    def _own_directions(self, quadratics: Basis, samples: Samples) -> Tensor:
        """Return the directions of the state x, in the coordinates (x - m, m) and any `alive`."""
        dim, scale = samples.x.shape[-1], quadratics.scale
        axes = torch.eye(dim).to(scale).repeat((len(scale) - self.with_alive) // dim, 1)
        axes = torch.nn.functional.pad(axes, (0, 0, 0, int(self.with_alive)))
        return torch.nn.functional.normalize(axes * scale[:, None], dim=0)


def _suits(basis: Basis, quadratics: Basis) -> bool:
    """Tell whether `basis` goes beyond quadratics, and was placed for a crowd like this one."""
    if basis.quadratic:
        return False
    moved = basis.standard(quadratics.centre).abs()
    widened = (quadratics.scale / basis.scale).log().abs()
    return bool(torch.maximum(moved, 1.5 * widened).max() < 0.4)
