"""The soft Bellman backup on sampled states, whose best laws and values are then fitted."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.approximation import Basis, FittedValue, TabulatedValue
from mfgtorch.arrays import like
from mfgtorch.bellman import (
    ActionBonus,
    ActionStructure,
    Backup,
    BellmanProblem,
    RewardTerm,
    Shocks,
    anchored,
    best_laws,
    jacobian_terms,
    objective_of,
    structure_of,
)
from mfgtorch.entropy import Regulariser, is_tsallis, temperature_at, total_temperature
from mfgtorch.equilibrium import FittedLaws
from mfgtorch.errors import SettingError
from mfgtorch.model import Model, blame
from mfgtorch.policies import AutoPolicy, Policy
from mfgtorch.population import Crowd, MeanField, charted
from mfgtorch.randomness import stream
from mfgtorch.solvers.fitted_value.boundary import BoundaryValue
from mfgtorch.solvers.fitted_value.fitting import Fitting
from mfgtorch.solvers.fitted_value.guards import check_members, usable_samples
from mfgtorch.solvers.fitted_value.refinement import Effort
from mfgtorch.solvers.fitted_value.rewards import Planner, anticipated_surprise
from mfgtorch.solvers.fitted_value.samples import Samples, limits_of, samples_of, spreads_of
from mfgtorch.solvers.fitted_value.tuning import TUNING
from mfgtorch.spaces import FreeLaw, Gaussian, Law, among, family_of, outputs_of

_PROBED = 16  # members of each scenario at whom the noise is compared under two actions


class Quality(NamedTuple):
    """Figures about one step of the best response. All are over the crowd."""

    root: Tensor  # measures a change of the weights; see `Regression.root`
    unit: Tensor  # [k], for errors of the mean action
    misfit: Tensor  # [2k], the mean squares of the fit's errors in the means and log deviations
    value_misfit: float  # the same for the value, relative to its variance
    lost: float  # the share that has no best response
    payoff: float  # from this step on
    alive: float  # the share of all agents that this step concerns


class Shortfall(NamedTuple):
    """How the incumbent policy compares with one step's best laws."""

    weights: Tensor  # its means and log deviations, fitted like the best laws
    payoff: Tensor  # [C, n], what it loses in this step at states of the crowd
    played: Law  # at those states
    best: Law


class FittedDecision(NamedTuple):
    """One step of the best response."""

    step: int
    laws: FittedLaws
    renewed: bool  # whether their basis is a new one
    quality: Quality
    shortfall: Shortfall | None = None


@dataclass
class Bases:
    """The bases that one pass leaves to the next, beside those of the policy."""

    terminal: Basis | None = None
    boundaries: dict[int, Basis] = field(default_factory=dict)
    value: FittedValue | None = None  # the whole value function, in a game without an end


@dataclass
class FittedBackup(Backup[FittedValue, FittedDecision]):
    """Responds to `field`. The search at each state starts from `policy`.

    If there is an `incumbent` it starts from that, and `policy` only lends its features.
    """

    model: Model
    entropy: Regulariser
    policy: AutoPolicy
    field: MeanField
    effort: Effort
    seed: int
    bases: Bases  # which it updates
    renew: bool = False  # choose every basis afresh, even where the crowd has not moved
    first: bool = False  # the policy is untrained, so its variances mean nothing
    anticipate: bool = True  # see `anticipated_surprise`
    incumbent: Policy | None = None
    scouts: MeanField | None = None  # another flow, along which the values must hold too
    planning: bool = False  # pay each agent its effect on the others too
    foreign: bool = False  # the crowd of `field` follows another policy, which is not at hand

    def __post_init__(self) -> None:
        model = self.model
        if is_tsallis(self.entropy):
            raise SettingError("q", self.entropy.q, "fitted values need Shannon's entropy, q=1")
        least = total_temperature(self.entropy, model.steps, model.delta) * model.delta
        self.steps, self.terminal_misfit = model.steps, 0.0
        self._crowds = [charted(crowd, model.state_space) for crowd in self.field]
        self._spreads = spreads_of(self._crowds)
        # The last step's usual deviation.
        self._sd = self._spreads.new_ones(1)
        self._planner = Planner(model, self.field, self.renew) if self.planning else None
        # The survivors' mean tells too little of a scenario, so finer features would fit chance.
        own_only = model.common_dim > 0 and model.has_exits
        horizon = TUNING.endless_steps if model.stationary else model.steps
        sizes = (model.state_space, horizon, least, own_only, tuple(model.support.levels))
        with_alive = self.policy.layout.reads_alive
        self._fitting = Fitting(self.effort, self.seed, self.renew, *sizes, with_alive)

    def terminal_value(self) -> FittedValue:
        crowd, calls, samples = self.field[-1], self.model.calls, self._samples(self.steps, 4)
        x = self.model.state_space.state(samples.x)
        reward = like(x, calls.terminal_reward(x, crowd)).expand_as(samples.weights)
        if not reward[:, : samples.members].isfinite().all():
            with calls.strictly():
                calls.terminal_reward(x[:, : samples.members], crowd)
        check_members(reward, x[:, : samples.members], "terminal_reward")
        if self._planner:
            reward = reward + self._planner.terminal(samples.x)
        return self._last_value(samples, reward)

    def _last_value(self, samples: Samples, reward: Tensor) -> FittedValue:
        """Fit the `reward` at these `samples` of the last crowd."""
        step, crowd, bases = self.steps, self.field[-1], self.bases
        # The last step's ridges were found from these, so they are the best place to start.
        known = self.policy.head(step - 1).basis
        points = self.policy.features(samples.x, self._crowds[step])
        value, misfit = self._fitting.value(step, samples, points, reward, bases.terminal, known)
        bases.terminal, self.terminal_misfit = value.basis, misfit * float(crowd.alive.mean())
        return value

    def __call__(self, step: int, next_value: FittedValue) -> tuple[FittedDecision, FittedValue]:
        model, samples, nodes = self.model, self._samples(step), self.effort.nodes
        problem, members = self._problem(step, samples, next_value), slice(samples.members)
        x = model.state_space.state(samples.x)
        played = model.action_space.adopt(self._player(step, x, problem.crowd))
        start = self._start(problem, played)
        structure = structure_of(anchored(problem, start), start)
        if self.entropy.cross_entropy:
            bonus = self._surprise(problem.among(members), among(start, members), structure)
            problem = problem.plus(bonus)
        law, objective = best_laws(problem, start, structure, nodes)
        values = model.delta * objective
        decision, value = self._fit(problem, samples, start, law, values, next_value)
        self._sd = law.variance[:, members].flatten(0, 1).nanmedian(0).values.sqrt()
        if self.incumbent is None:
            return decision, value

        reached = objective_of(problem.among(members), among(played, members), structure, nodes)
        weight = model.delta * model.discount_factor**step * problem.crowd.alive[..., 0]
        moments = model.action_space.embedded(Gaussian(*played))
        targets = outputs_of(moments).flatten(0, 1).nan_to_num(0, 0, 0)
        shortfall = Shortfall(
            decision.laws.regression.solve(targets),
            weight * (objective[:, members] - reached),
            *(among(problem.action_space.law(each), members) for each in (played, law)),
        )
        return decision._replace(shortfall=shortfall), value

    @property
    def _player(self) -> Policy:
        return self.incumbent or self.policy

    def _crowd_laws(self, step: int) -> Law:
        """Return the laws that the crowd's members play. A `foreign` one shows only two moments."""
        crowd = self.field[step]
        if not self.foreign:
            return self._player(step, crowd.particles, crowd)
        space = self.model.actions_at(crowd.particles, crowd)
        if crowd.choices is not None:
            return crowd.choices
        between = (crowd.actions - crowd.action_mean).square().mean(-2, keepdim=True)
        within = (crowd.action_variance - between).clamp_min(1e-12).expand_as(crowd.actions)
        return space.law(space.approximate(crowd.actions, within))

    def _problem(self, step: int, samples: Samples, next_value: FittedValue) -> BellmanProblem:
        """Set up `step`: the value of ending its Euler step anywhere, and the reward's terms."""
        model, crowd, shocks = self.model, self.field[step], None
        boundary = BoundaryValue(model, self.field, step, self._spreads[step + 1], self._fitting)
        landed = boundary.landed if model.has_boundary else None
        asked = self.planning or model.dynamics.controlled
        law = self._crowd_laws(step) if asked else None
        if model.common_dim:
            nodes = 3 if next_value.quadratic and not model.has_boundary else 7
            controlling = law if model.dynamics.controlled else None
            with_alive = self._fitting.with_alive
            shocks = Shocks.of(model, step, self.field, nodes, controlling, landed, with_alive)
            shocks = shocks._replace(in_hamiltonian=asked)
        value: FittedValue | TabulatedValue
        if not model.has_boundary:
            value = next_value.scaled(model.discount_factor)
        elif boundary.tabulates:
            value = boundary.tabulated(next_value, shocks.summaries if shocks else None)
        else:
            bases = self.bases.boundaries
            value = boundary.fitted(next_value, self.policy, self._count(4), bases.get(step))
            bases[step] = value.basis
        temperature = temperature_at(self.entropy, step * model.delta)
        terms = jacobian_terms(model, crowd, temperature + self.entropy.cross_entropy)
        blurred = not value.quadratic and value.blur.any()
        blur = _added_blur(model, crowd, value.blur) if blurred else None
        value = value if blur is None else value._replace(blur=0 * blur)
        parts = (samples.x, samples.weights, value, temperature, terms, shocks, blur)
        problem = BellmanProblem(model, crowd, *parts)
        if self._planner and law:
            return problem.plus(self._planner.term(problem, law, landed))
        return problem

    def _count(self, times: int) -> int:
        return self.effort.samples * (times if self.model.state_dim <= 2 else 1)

    def _samples(self, step: int, times: int = 1) -> Samples:
        model, crowd, spreads = self.model, self._crowds[step], self._spreads
        generator, limits = stream(self.seed, "samples", step), limits_of(model, crowd)
        samples = samples_of(crowd, spreads[step], self._count(times), generator, limits)
        if self.scouts is not None:
            scouts = model.state_space.chart(self.scouts[step].particles)
            samples = samples.with_scouts(scouts, crowd, TUNING.scout_reach * spreads.amax(0))
        basis = self.policy.head(step).basis if step < self.steps else self.bases.terminal
        if basis is not None:
            samples = samples.focused(basis, crowd, self.policy.features)
        return samples._replace(x=model.support.snap(samples.x.clamp(*limits)))

    def _start(self, problem: BellmanProblem, played: FreeLaw) -> FreeLaw:
        """Return the laws from which the search begins."""
        (mean, variance), space, crowd = played, problem.action_space, problem.crowd
        if space.choices:  # all of them are tried
            return played
        if self.first or not self.entropy.exploring:  # on a bound it would feel no slope
            mean = space.limit(mean, 2.0)
        if not self.entropy.exploring:  # the best law is a point, and this is its probe
            free = self.model.actions_at(crowd.particles, crowd).free(crowd.actions)
            size = free.square().mean((0, 1)).sqrt()
            variance = (1e-3 * torch.where(size > 1e-7, size, 1.0)).square().expand_as(mean)
        elif self.first:
            variance = self._sd.square().expand_as(mean)
        return played.with_moments(mean, variance)

    def _surprise(self, members: BellmanProblem, law: FreeLaw, kind: ActionStructure) -> RewardTerm:
        """Return the cross-entropy's reward, in a crowd whose `members` play `law`."""
        cross = self.entropy.cross_entropy
        if not self.anticipate:
            return ActionBonus(lambda v: cross * members.crowd.surprise(v))
        normalised = self.model.has_exits and not self.first
        return anticipated_surprise(members, law, cross, not kind.quadratic, normalised)

    def _fit(
        self,
        problem: BellmanProblem,
        samples: Samples,
        start: FreeLaw,
        law: FreeLaw,
        value: Tensor,
        later: FittedValue,
    ) -> tuple[FittedDecision, FittedValue]:
        """Regress the best `law` and its `value` on one basis."""
        members, space, crowd = slice(samples.members), problem.action_space, problem.crowd
        step = crowd.step
        x = self.model.state_space.state(samples.x[:, members])
        if not (value[:, members] > -math.inf).all():
            blame(self.model, x, among(start, members), crowd)
        check_members(value.clamp(max=0), x, f"in step {step} the game")
        usable, lost = usable_samples(step, samples, start, law, value)
        fitting = self._fitting
        shares = samples.crowd_weights() * usable
        unit, sensitivity = space.error_scale(law, shares, self.entropy.exploring)
        shares = shares.flatten() / shares.sum()
        targets = torch.cat([value[..., None], outputs_of(space.embedded(law))], -1)
        targets = torch.where(usable[..., None], targets, 0.0).flatten(0, 1)
        units = torch.cat([fitting.value_unit(targets[:, :1], shares), unit, torch.ones_like(unit)])
        points = self.policy.features(samples.x, self._crowds[step])
        judged = targets[:, : len(units)]
        exact = later.exponential and fitting.exponential(
            samples, points, usable, targets[:, :1], units[:1]
        )
        wanted = (judged / units)[:, bool(exact) :]  # that leaves the basis only the laws to fit
        basis, regression, renewed = fitting.regression(
            step, samples, points, usable, wanted, self.policy.head(step).basis, later.basis
        )
        weights = regression.solve(targets)

        fitted, means = regression.features @ weights[:, : len(units)], slice(1, 1 + len(unit))
        errors = judged - fitted
        if not self.entropy.exploring:  # points on a bound have no slope to scale them by
            pure = (
                space.unregularised(each[:, means].view(*value.shape, -1))
                for each in (judged, fitted)
            )
            errors[:, means] = torch.sub(*pure).flatten(0, 1).nan_to_num(0)
        squares = errors.square()
        squares[:, means] *= sensitivity
        misfit = shares @ squares * regression.optimism
        quality = Quality(
            root=regression.root(shares.nonzero()[:, 0]),
            unit=unit,
            misfit=misfit[1:],
            value_misfit=exact[1] if exact else float(misfit[0] / units[0] ** 2),
            lost=lost,
            payoff=float(shares @ targets[:, 0]),
            alive=float(crowd.alive.mean()),
        )
        laws = FittedLaws(basis, family_of(law), weights[:, 1:], points.flatten(0, 1), regression)
        value_function = FittedValue(basis, weights[:, 0], fitting.blur(samples))
        return FittedDecision(step, laws, renewed, quality), exact[0] if exact else value_function


def _added_blur(model: Model, crowd: Crowd, least: Tensor) -> Tensor | None:
    """Return what the crowd's noise lacks of the variance `least`, if actions change it.

    A floor under each step's variance would then make small risks free.
    """
    x, u = crowd.particles[:, :_PROBED], crowd.actions[:, :_PROBED]
    space = model.actions_at(x, crowd)
    both = torch.stack([u, space.action(1.3 * space.limit(space.free(u), 2.0) + 0.7)])
    motion = model.dynamics.pure(model.times[crowd.step], x.expand(2, *x.shape), both, crowd, False)
    sd = like(x, motion.diffusion)
    if sd.ndim < both.ndim or (torch.equal(*sd) and not model.dynamics.controlled):
        return None
    variance = (sd[0].square().sum(-1) if model.covariance.full else sd[0].square()).flatten(0, 1)
    return (least - model.delta * variance.nanmedian(0).values).clamp_min(0)
