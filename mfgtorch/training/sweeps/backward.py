"""One backward sweep: the best response to a frozen crowd, by fitted dynamic programming."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.entropy import Entropy
from mfgtorch.laws import Gaussian, Law, Mapped, among
from mfgtorch.policies import AutoPolicy, Policy
from mfgtorch.policies.features import Basis
from mfgtorch.policies.stepwise import outputs_of
from mfgtorch.population import MeanField
from mfgtorch.simulation.checks import blame
from mfgtorch.simulation.dynamics import Dynamics
from mfgtorch.simulation.noise import stream
from mfgtorch.training.sweeps.bounds import check_finite, trust_in
from mfgtorch.training.sweeps.choice import Choice, Shocks
from mfgtorch.training.sweeps.normal import action_size
from mfgtorch.training.sweeps.refinement import Effort
from mfgtorch.training.sweeps.response import mean_score, respond, structure_of, worth_of
from mfgtorch.training.sweeps.samples import Samples, samples_of, units_of
from mfgtorch.values.fit import Regression
from mfgtorch.values.growth import grown
from mfgtorch.values.value import Value

_SCOUTED = 8.0  # how far from the crowd scouts count, in its largest spread


class Quality(NamedTuple):
    """Figures about one step of the best response. All are over the crowd."""

    root: Tensor  # measures a change of the weights; see `Regression.root`
    size: Tensor  # [k], the unit for errors of the mean action
    misfit: Tensor  # [2k], the mean squares of the fit's errors in the means and log deviations
    value_misfit: float  # the same for the value, relative to its variance
    lost: float  # the share that has no best response
    payoff: float  # from this step on


class Shortfall(NamedTuple):
    """How the incumbent compares with one step's best laws."""

    weights: Tensor  # its own laws, projected like `Fit.weights`
    payoff: Tensor  # [C, n], what it loses in this step at states of the crowd
    own: Law  # at those states
    best: Law


class Fit(NamedTuple):
    """One step of the best response, projected on a basis."""

    step: int
    basis: Basis
    family: type[Mapped] | None
    weights: Tensor  # [size, outputs], as in a `Head`
    points: Tensor  # [samples, D]
    regression: Regression
    renewed: bool  # whether the basis is a new one
    quality: Quality
    shortfall: Shortfall | None = None


@dataclass
class Sweep:
    """The best response to `field`. The search at each state starts from `policy`.

    If there is an `incumbent` it starts from that, and `policy` only lends its features.
    """

    dynamics: Dynamics
    entropy: Entropy
    policy: AutoPolicy
    field: MeanField
    effort: Effort
    seed: int
    renew: bool = False  # choose every basis afresh, even where the crowd has not moved
    first: bool = False  # the policy is untrained, so its variances mean nothing
    anticipate: bool = True  # see `_bonus`
    incumbent: Policy | None = None
    scouts: MeanField | None = None  # another flow, along which the values must hold too
    terminal: Basis | None = None  # that of the terminal reward; the sweep updates it
    terminal_misfit: float = 0.0

    def __iter__(self) -> Iterator[Fit]:
        dynamics, field, units = self.dynamics, self.field, units_of(self.field)
        last = len(field) - 1
        value = self._terminal(self._samples(last, units, 4))
        sd = units.new_ones(dynamics.game.action_dim)
        for step in reversed(range(last)):
            samples, crowd = self._samples(step, units), field[step]
            shocks = None
            if dynamics.game.common_dim:
                exact = value.basis.quadratic
                shocks = Shocks.of(dynamics, step, field, 3 if exact else 7)
            choice = Choice(
                dynamics,
                step,
                crowd,
                samples.x,
                samples.weights,
                value,
                shocks,
                self.entropy.lambda_se,
            )
            start = self._start(step, samples, sd)
            structure = structure_of(choice, start)
            if self.entropy.lambda_ce:
                choice = replace(
                    choice, bonus=self._bonus(choice, start, samples, structure.quadratic)
                )
            law, worth = respond(choice, start, structure, self.effort.nodes)
            fit, value = self._fit(step, samples, start, law, dynamics.delta * worth, value.basis)
            sd = law.variance[:, : samples.own].flatten(0, 1).nanmedian(0).values.sqrt()
            if self.incumbent is not None:
                own, members = self.incumbent(step, samples.x, crowd), slice(samples.own)
                targets = outputs_of(Gaussian(*own)).flatten(0, 1).nan_to_num(0, 0, 0)
                own = among(own, members)
                reached = worth_of(choice.among(members), own, structure, self.effort.nodes)
                lost = dynamics.delta * (worth[:, members] - reached)
                found = Shortfall(fit.regression.solve(targets), lost, own, among(law, members))
                fit = fit._replace(shortfall=found)
            yield fit

    def _samples(self, step: int, units: Tensor, times: int = 1) -> Samples:
        count = self.effort.samples * (times if len(units[0]) <= 2 else 1)
        samples = samples_of(
            self.field[step], units[step], count, stream(self.seed, "samples", step)
        )
        if self.scouts is not None:
            reach = _SCOUTED * units.amax(0)
            samples = samples.joined_by(self.scouts[step].particles, self.field[step], reach)
        basis = self._basis(step)
        if basis is None:
            return samples
        return samples.focused(basis, self.field[step], self.policy.points)

    def _basis(self, step: int) -> Basis | None:
        return self.policy.head(step).basis if step < len(self.field) - 1 else self.terminal

    def _start(self, step: int, samples: Samples, sd: Tensor) -> Law:
        mean, variance = law = (self.incumbent or self.policy)(step, samples.x, self.field[step])
        if not self.entropy.total:  # the best law is a point, and this is its probe
            size = self.field[step].actions.square().mean((0, 1)).sqrt()
            variance = (1e-3 * torch.where(size > 1e-7, size, 1.0)).square().expand_as(mean)
        elif self.first:
            variance = sd.square().expand_as(mean)
        return law.with_moments(mean, variance)

    def _bonus(
        self, choice: Choice, start: Law, samples: Samples, quadratic: bool
    ) -> Callable[[Tensor], Tensor]:
        """The cross-entropy's reward for an action, λ_CE times the crowd's surprise at it.

        If all play Gibbs's law, that surprise is minus their mean score over λ_SE + λ_CE, up to a
        constant. Anticipating it removes the instability that cross-entropy has otherwise.
        """
        entropy, crowd = self.entropy, choice.crowd
        if not self.anticipate:
            return lambda u: entropy.lambda_ce * crowd.surprise(u)
        own = slice(samples.own)
        score = mean_score(choice.among(own), among(start, own), not quadratic)
        return lambda u: -entropy.lambda_ce / entropy.total * (score(u) - score.constant)

    def _terminal(self, samples: Samples) -> Value:
        step, crowd = len(self.field) - 1, self.field[-1]
        reward = self.dynamics.calls.terminal_reward(samples.x, crowd)
        reward = torch.as_tensor(reward, dtype=samples.x.dtype, device=samples.x.device)
        reward = reward.expand_as(samples.weights)
        if not reward[:, : samples.own].isfinite().all():
            with self.dynamics.calls.strictly():
                self.dynamics.calls.terminal_reward(samples.x[:, : samples.own], crowd)
        check_finite(reward, samples, "terminal_reward")
        points = self.policy.points(samples.x, crowd)
        targets = reward.nan_to_num(0, 0, 0).reshape(-1, 1)
        units = self._spread(targets, samples.crowd_weights().flatten())
        # The last step's ridges were found from these, so they are the best place to start.
        known = self.policy.head(step - 1).basis
        basis, regression, _ = self._regression(
            step, samples, points, reward.isfinite().to(reward), targets / units, known
        )
        weights = regression.solve(targets)
        misfit = (
            samples.crowd_weights().flatten() @ (targets - regression.features @ weights).square()
        )
        self.terminal_misfit = float(misfit * regression.optimism / units.square())
        return Value(basis, weights[:, 0], self._blur(samples))

    def _fit(
        self, step: int, samples: Samples, start: Law, law: Law, value: Tensor, known: Basis
    ) -> tuple[Fit, Value]:
        members = slice(samples.own)
        if not (value[:, members] > -math.inf).all():
            blame(self.dynamics, samples.x[:, members], among(start, members), self.field[step])
        trust, lost = trust_in(step, samples, start, law, value)
        usable = trust > 0
        own = samples.crowd_weights() * usable
        size = action_size(law.mean, law.variance.sqrt(), own)
        own = own.flatten() / own.sum()
        targets = torch.cat([value[..., None], outputs_of(law)], -1)
        targets = torch.where(usable[..., None], targets, 0.0).flatten(0, 1)
        units = torch.cat([self._spread(targets[:, :1], own), size, torch.ones_like(size)])
        points = self.policy.points(samples.x, self.field[step])
        judged = targets[:, : len(units)]
        basis, regression, renewed = self._regression(
            step, samples, points, trust, judged / units, known
        )
        weights = regression.solve(targets)
        misfit = (
            own
            @ (judged - regression.features @ weights[:, : len(units)]).square()
            * regression.optimism
        )
        quality = Quality(
            regression.root(own.nonzero()[:, 0]),
            size,
            misfit[1:],
            float(misfit[0] / units[0] ** 2),
            lost,
            float(own @ targets[:, 0]),
        )
        family = type(law) if isinstance(law, Mapped) else None
        fit = Fit(
            step, basis, family, weights[:, 1:], points.flatten(0, 1), regression, renewed, quality
        )
        return fit, Value(basis, weights[:, 0], self._blur(samples))

    def _blur(self, samples: Samples) -> Tensor:
        return (self.effort.blur * samples.unit).square() / self.dynamics.game.N

    def _spread(self, values: Tensor, weights: Tensor) -> Tensor:
        """The unit [1] for errors of a value."""
        variance = weights @ (values - weights @ values).square()
        floor = (self.entropy.total * self.dynamics.delta) ** 2 + 1e-12 * values.square().mean(0)
        return (variance + floor + 1e-300).sqrt()

    def _regression(
        self,
        step: int,
        samples: Samples,
        points: Tensor,
        trust: Tensor,
        targets: Tensor,
        known: Basis,
    ) -> tuple[Basis, Regression, bool]:
        """The step's basis, kept while it suits the crowd, and the regression on it."""
        plain, flat = samples.frame(points, self.field[0].period), points.flatten(0, 1)
        weights = (samples.weights * trust).flatten()
        basis = self._basis(step)
        renewed = basis is None or self.renew or not _suits(basis, plain)
        if basis is None or renewed:
            generator, kept = stream(self.seed, "directions", step), weights > 0
            basis = grown(
                plain,
                plain.standard(flat[kept]),
                weights[kept],
                targets[kept],
                self.effort.capacity,
                known,
                generator,
            )
        if step == len(self.field) - 1:
            self.terminal = basis
        return basis, Regression(basis, basis.standard(flat), weights), renewed


def _suits(basis: Basis, plain: Basis) -> bool:
    """Whether `basis` has bumps, and they were placed for a crowd like that of `plain`."""
    if basis.quadratic:
        return False
    moved, widened = basis.standard(plain.centre).abs(), (plain.scale / basis.scale).log().abs()
    return bool(torch.maximum(moved, 1.5 * widened).max() < 0.4)
