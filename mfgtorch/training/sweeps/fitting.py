"""The regressions of one sweep, on bases that are kept while they suit the crowd."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfgtorch.policies.features import Basis
from mfgtorch.simulation.noise import stream
from mfgtorch.training.sweeps.refinement import Effort
from mfgtorch.training.sweeps.samples import Samples
from mfgtorch.values.fit import Regression
from mfgtorch.values.growth import grown
from mfgtorch.values.value import Value

_STILL = 1e-4  # in standard units


@dataclass(frozen=True)
class Fitting:
    """`least` is the smallest spread of values worth fitting. With `renew` no basis is kept."""

    effort: Effort
    seed: int
    renew: bool
    period: float | None
    steps: int
    least: float
    own_only: bool  # whether all but the quadratics are functions of the agent's state alone

    def regression(
        self,
        step: int,
        samples: Samples,
        points: Tensor,
        trust: Tensor,
        targets: Tensor,
        basis: Basis | None,
        known: Basis,
    ) -> tuple[Basis, Regression, bool]:
        """`basis` or a new one whose ridges start from those `known`, and the regression on it."""
        plain, flat = samples.frame(points, self.period), points.flatten(0, 1)
        # A crowd that the common noise has not moved yet tells nothing of other means.
        still = plain.standard(flat).abs().amax(0) < _STILL
        flat, weights = torch.where(still, plain.centre, flat), (samples.weights * trust).flatten()
        renewed = basis is None or self.renew or not _suits(basis, plain)
        if basis is None or renewed:
            generator, kept = stream(self.seed, "directions", step), weights > 0
            y, capacity = plain.standard(flat[kept]), self.effort.capacity
            only = _own_directions(plain, samples.x.shape[-1]) if self.own_only else None
            basis = grown(plain, y, weights[kept], targets[kept], capacity, known, generator, only)
        return basis, Regression(basis, basis.standard(flat), weights), renewed

    def value(
        self,
        step: int,
        samples: Samples,
        points: Tensor,
        values: Tensor,
        basis: Basis | None,
        known: Basis,
    ) -> tuple[Value, float]:
        """The fit of `values` [C, n], and its squared misfit over the crowd, relative to them."""
        targets, own = values.nan_to_num(0, 0, 0).reshape(-1, 1), samples.crowd_weights().flatten()
        units, trust = self.spread(targets, own), values.isfinite().to(values)
        basis, regression, _ = self.regression(
            step, samples, points, trust, targets / units, basis, known
        )
        weights = regression.solve(targets)
        misfit = own @ (targets - regression.features @ weights).square()
        found = Value(basis, weights[:, 0], self.blur(samples))
        return found, float(misfit * regression.optimism / units.square())

    def blur(self, samples: Samples) -> Tensor:
        """That of a `Value`."""
        return (self.effort.blur * samples.unit).square() / self.steps

    def spread(self, values: Tensor, weights: Tensor) -> Tensor:
        """The unit [1] for errors of a value."""
        variance = weights @ (values - weights @ values).square()
        return (variance + self.least**2 + 1e-12 * values.square().mean(0) + 1e-300).sqrt()


def _own_directions(plain: Basis, dim: int) -> Tensor:
    """Those of x, in the coordinates (x - m, m)."""
    axes = torch.eye(dim).to(plain.scale).repeat(len(plain.scale) // dim, 1)
    return torch.nn.functional.normalize(axes * plain.scale[:, None], dim=0)


def _suits(basis: Basis, plain: Basis) -> bool:
    """Whether `basis` has bumps, and they were placed for a crowd like that of `plain`."""
    if basis.quadratic:
        return False
    moved, widened = basis.standard(plain.centre).abs(), (plain.scale / basis.scale).log().abs()
    return bool(torch.maximum(moved, 1.5 * widened).max() < 0.4)
