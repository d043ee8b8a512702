"""One backward sweep: the best response to a frozen crowd, by fitted dynamic programming."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from dataclasses import field as member
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.entropy import Entropy
from mfgtorch.laws import Box, Free, Gaussian, Law, Mapped, among, bounded, unbounded
from mfgtorch.policies import AutoPolicy, Policy
from mfgtorch.policies.features import Basis
from mfgtorch.policies.stepwise import outputs_of
from mfgtorch.population import MeanField
from mfgtorch.simulation.checks import blame
from mfgtorch.simulation.dynamics import Dynamics, like
from mfgtorch.simulation.noise import stream
from mfgtorch.training.sweeps.bounds import check_finite, trust_in
from mfgtorch.training.sweeps.choice import Choice, Shocks
from mfgtorch.training.sweeps.fitting import Fitting
from mfgtorch.training.sweeps.landing import Landing
from mfgtorch.training.sweeps.normal import action_size
from mfgtorch.training.sweeps.planning import Planning
from mfgtorch.training.sweeps.refinement import Effort
from mfgtorch.training.sweeps.response import mean_score, respond, structure_of, worth_of
from mfgtorch.training.sweeps.samples import Samples, samples_of, units_of
from mfgtorch.values.fit import Regression
from mfgtorch.values.tabulated import Tabulated
from mfgtorch.values.value import Value

_SCOUTED = 8.0  # how far from the crowd scouts count, in its largest spread
_FELT = 0.03  # the least that a squared error of a free coordinate counts
_CHECKED = 4  # steps in which a planner checks its derivatives


class Quality(NamedTuple):
    """Figures about one step of the best response. All are over the crowd."""

    root: Tensor  # measures a change of the weights; see `Regression.root`
    size: Tensor  # [k], the unit for errors of the mean action
    misfit: Tensor  # [2k], the mean squares of the fit's errors in the means and log deviations
    value_misfit: float  # the same for the value, relative to its variance
    lost: float  # the share that has no best response
    payoff: float  # from this step on
    alive: float  # the share of all agents that this step concerns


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
    planning: bool = False  # pay each agent its effect on the others too
    # The sweep updates the bases of the terminal reward and of each step's landing.
    terminal: Basis | None = None
    landings: dict[int, Basis] = member(default_factory=dict)
    terminal_misfit: float = 0.0

    def __iter__(self) -> Iterator[Fit]:
        dynamics, field, entropy = self.dynamics, self.field, self.entropy
        value, sd = self._terminal(), field.mean.new_ones(dynamics.game.action_dim)
        for step in reversed(range(len(field) - 1)):
            samples, crowd, known = self._samples(step), field[step], value.basis
            later, shocks, landed = self._later(step, value)
            given = (samples.x, samples.weights, later, shocks)
            choice = Choice(dynamics, step, crowd, *given, entropy.lambda_se, entropy.total)
            if self.planning:
                members = (crowd.particles, self._played(step), landed)
                choice = replace(choice, toll=self._planning(step).toll(choice, *members))
            start = self._start(step, samples, sd)
            structure = structure_of(choice, start)
            if entropy.lambda_ce:
                choice = replace(
                    choice, bonus=self._bonus(choice, start, samples, structure.quadratic)
                )
            law, worth = respond(choice, start, structure, self.effort.nodes)
            fit, value = self._fit(step, samples, start, law, dynamics.delta * worth, known)
            sd = law.variance[:, : samples.own].flatten(0, 1).nanmedian(0).values.sqrt()
            if self.incumbent is not None:
                own, part = self._free(self.incumbent(step, samples.x, crowd)), slice(samples.own)
                targets = outputs_of(Gaussian(*own)).flatten(0, 1).nan_to_num(0, 0, 0)
                own = among(own, part)
                reached = worth_of(choice.among(part), own, structure, self.effort.nodes)
                weight = dynamics.delta * dynamics.keep**step * crowd.alive[..., 0]
                laws = (bounded(each, dynamics.box) for each in (own, among(law, part)))
                lost = weight * (worth[:, part] - reached)
                fit = fit._replace(shortfall=Shortfall(fit.regression.solve(targets), lost, *laws))
            yield fit

    @cached_property
    def _units(self) -> Tensor:
        return units_of(self.field)

    @cached_property
    def _fitting(self) -> Fitting:
        game, least = self.dynamics.game, self.entropy.total * self.dynamics.delta
        # The survivors' mean tells too little of a scenario, so finer features would fit chance.
        own_only = game.common_dim > 0 and self.dynamics.walls.leaky
        return Fitting(self.effort, self.seed, self.renew, game.period, game.N, least, own_only)

    def _planning(self, step: int) -> Planning:
        last = len(self.field) - 1
        checked = self.renew and (last - step) % math.ceil(last / _CHECKED) < 1 + (step == last - 1)
        return Planning(self.dynamics, self.field, checked)

    def _played(self, step: int) -> Law:
        """The laws of the crowd's particles."""
        crowd = self.field[step]
        return (self.incumbent or self.policy)(step, crowd.particles, crowd)

    def _free(self, law: Law) -> Free:
        """A start may come from a game with other bounds. It then lends only its moments."""
        box = self.dynamics.box
        if getattr(law, "box", None) == box:
            return unbounded(law)
        if box is None:
            return Gaussian(*law)
        free = box.held(box.free(law.mean), 2.0)
        return Gaussian(free, (law.variance * (-2 * box.log_slope(free)).exp()).clamp_max(1))

    def _later(
        self, step: int, value: Value
    ) -> tuple[Value | Tabulated, Shocks | None, Tensor | None]:
        """What it is worth now to end `step` anywhere, and where the crowd meets any walls."""
        dynamics, landing, shocks = self.dynamics, None, None
        if dynamics.walls.present:
            landing = Landing(dynamics, self.field, step, self._units[step + 1], self._fitting)
        landed = landing.landed if landing else None
        if dynamics.game.common_dim:
            law = self._played(step) if dynamics.steered else None
            nodes = 3 if value.quadratic and not landing else 7
            shocks = Shocks.of(dynamics, step, self.field, nodes, law, self.planning, landed)
        if landing is None:
            return value._replace(weights=dynamics.keep * value.weights), shocks, None
        if landing.tabulates:
            return landing.tabulated(value, shocks.summaries if shocks else None), shocks, landed
        found = landing.fitted(value, self.policy, self._count(4), self.landings.get(step))
        self.landings[step] = found.basis
        return found, shocks, landed

    def _count(self, times: int) -> int:
        return self.effort.samples * (times if self.dynamics.game.state_dim <= 2 else 1)

    def _samples(self, step: int, times: int = 1) -> Samples:
        crowd, units, walls = self.field[step], self._units, self.dynamics.walls.box
        generator = stream(self.seed, "samples", step)
        samples = samples_of(crowd, units[step], self._count(times), generator, walls)
        if self.scouts is not None:
            reach = _SCOUTED * units.amax(0)
            samples = samples.joined_by(self.scouts[step].particles, crowd, reach)
        basis = self.policy.head(step).basis if step < len(self.field) - 1 else self.terminal
        if basis is not None:
            samples = samples.focused(basis, crowd, self.policy.points)
        return samples._replace(x=walls.clamp(samples.x)) if walls else samples

    def _start(self, step: int, samples: Samples, sd: Tensor) -> Free:
        crowd, box = self.field[step], self.dynamics.box
        mean, variance = law = self._free((self.incumbent or self.policy)(step, samples.x, crowd))
        if box and (self.first or not self.entropy.total):  # on a bound it would feel no slope
            mean = box.held(mean, 2.0)
        if not self.entropy.total:  # the best law is a point, and this is its probe
            size = (box.free(crowd.actions) if box else crowd.actions).square().mean((0, 1)).sqrt()
            variance = (1e-3 * torch.where(size > 1e-7, size, 1.0)).square().expand_as(mean)
        elif self.first:
            variance = sd.square().expand_as(mean)
        return law.with_moments(mean, variance)

    def _bonus(
        self, choice: Choice, start: Free, samples: Samples, quadratic: bool
    ) -> Callable[[Tensor], Tensor]:
        """The cross-entropy's reward for an action, λ_CE times the crowd's surprise at it.

        If all play Gibbs's law, that surprise is minus their mean score over λ_SE + λ_CE, up to a
        constant. Anticipating it removes the instability that cross-entropy has otherwise. The
        constant matters only to agents who can leave, and follows from the laws' normalisation.
        """
        entropy, crowd = self.entropy, choice.crowd
        if not self.anticipate:
            return lambda u: entropy.lambda_ce * crowd.surprise(u)
        own = slice(samples.own)
        score, mine, common = mean_score(choice.among(own), among(start, own), not quadratic)
        level = score.constant
        if self.dynamics.walls.leaky and not self.first:
            level = (entropy.total * mine - entropy.lambda_ce * common) / entropy.lambda_se
            level = level + entropy.total * among(start, own).entropy().mean(-1, keepdim=True)
        return lambda u: -entropy.lambda_ce / entropy.total * (score(u) - level)

    def _terminal(self) -> Value:
        step, crowd, calls = len(self.field) - 1, self.field[-1], self.dynamics.calls
        samples = self._samples(step, 4)
        reward = like(samples.x, calls.terminal_reward(samples.x, crowd)).expand_as(samples.weights)
        if not reward[:, : samples.own].isfinite().all():
            with calls.strictly():
                calls.terminal_reward(samples.x[:, : samples.own], crowd)
        check_finite(reward, samples, "terminal_reward")
        if self.planning:
            reward = reward + self._planning(step).final(samples.x)
        # The last step's ridges were found from these, so they are the best place to start.
        known, points = self.policy.head(step - 1).basis, self.policy.points(samples.x, crowd)
        value, misfit = self._fitting.value(step, samples, points, reward, self.terminal, known)
        self.terminal, self.terminal_misfit = value.basis, misfit * float(crowd.alive.mean())
        return value

    def _fit(
        self, step: int, samples: Samples, start: Free, law: Free, value: Tensor, known: Basis
    ) -> tuple[Fit, Value]:
        part, box, crowd = slice(samples.own), self.dynamics.box, self.field[step]
        if not (value[:, part] > -math.inf).all():
            blame(self.dynamics, samples.x[:, part], bounded(among(start, part), box), crowd)
        trust, lost = trust_in(step, samples, start, law, value)
        usable, fitting = trust > 0, self._fitting
        own = samples.crowd_weights() * usable
        size, felt = _sizes(law, box, own, self.entropy.total > 0)
        own = own.flatten() / own.sum()
        targets = torch.cat([value[..., None], outputs_of(law)], -1)
        targets = torch.where(usable[..., None], targets, 0.0).flatten(0, 1)
        units = torch.cat([fitting.spread(targets[:, :1], own), size, torch.ones_like(size)])
        points, judged = self.policy.points(samples.x, crowd), targets[:, : len(units)]
        basis, regression, renewed = fitting.regression(
            step, samples, points, trust, judged / units, self.policy.head(step).basis, known
        )
        weights = regression.solve(targets)
        fitted, means = regression.features @ weights[:, : len(units)], slice(1, 1 + len(size))
        squares = (judged - fitted).square()
        if box and not self.entropy.total:  # points on a bound have no slope to scale them by
            squares[:, means] = (box.action(judged[:, means]) - box.action(fitted[:, means])) ** 2
        squares[:, means] *= felt
        misfit = own @ squares * regression.optimism
        quality = Quality(
            regression.root(own.nonzero()[:, 0]),
            size,
            misfit[1:],
            float(misfit[0] / units[0] ** 2),
            lost,
            float(own @ targets[:, 0]),
            float(crowd.alive.mean()),
        )
        family = type(law) if isinstance(law, Mapped) else None
        fit = Fit(
            step, basis, family, weights[:, 1:], points.flatten(0, 1), regression, renewed, quality
        )
        return fit, Value(basis, weights[:, 0], fitting.blur(samples))


def _sizes(law: Free, box: Box | None, weights: Tensor, exploring: bool) -> tuple[Tensor, Tensor]:
    """The unit [k] for errors of the free means, and how much their squares count at each state.

    Near a bound such an error hardly moves the action, but it changes the action's spread. Without
    `exploring`, the weights are for the squared errors of the action itself.
    """
    if box is None:
        size = action_size(law.mean, law.variance.sqrt(), weights)
        return size, torch.ones_like(size)
    mean, variance = bounded(Gaussian(*law), box)
    square = action_size(mean, variance.sqrt(), weights).square()
    if exploring:
        bend = box.log_slope(law.mean + 0.5) - box.log_slope(law.mean - 0.5)
        felt = variance / law.variance / square + bend.square()
    else:
        felt = (2 * box.log_slope(law.mean)).exp() / square
    felt = felt.nan_to_num(0, 0, 0).flatten(0, 1)
    usual = (weights.flatten() @ felt / weights.sum()).clamp_min(_FELT)
    return usual.rsqrt(), (felt if exploring else 1 / square) / usual
