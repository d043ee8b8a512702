"""The population's states and actions at one time, the paper's (μ, α), as data.

Shapes: C common-noise scenarios (1 without common noise), n particles, d state and k action
coordinates. Moments keep an axis of length 1 in place of n, so they broadcast against the
states of any batch of agents, [..., C, agents, d].
"""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self, TypeVar, cast

import torch
from torch import Tensor

from mfgtorch.arrays import picked
from mfgtorch.errors import CrowdError, suggestion
from mfgtorch.inputs import as_numbers, as_points
from mfgtorch.population.averages import PairFunction, pairwise_mean, representatives, values_of
from mfgtorch.population.density import bandwidth_of, kernel_density
from mfgtorch.population.marginals import Curve, Marginal, curves_at
from mfgtorch.population.mixture import MOST_KERNEL_COORDINATES, Mixture
from mfgtorch.population.modes import density_by_mode
from mfgtorch.population.on_mesh import MeshLaw
from mfgtorch.randomness import even_normal
from mfgtorch.spaces import (
    EUCLIDEAN,
    ActionSpace,
    Bounded,
    Box,
    Categorical,
    Correlated,
    Gaussian,
    Law,
    Mapped,
    Periods,
    StateSpace,
    Surrogate,
    among,
    average,
    cubature,
    free_law,
)

MIXTURE = "mixture"
_LAWS = 256  # particles whose laws stand for the crowd's, where those are not normal
READ_BY_GAMES = (
    "mean", "variance", "particles", "action_mean", "action_variance", "actions", "alive",
)  # fmt: skip


@dataclass(frozen=True)
class States:
    """The law μ of the population's states at the time of `step`, which counts from 0 to N.

    It describes the share `alive` of the agents that is still in the game.
    """

    particles: Tensor  # [C, n, d]
    mean: Tensor  # [C, 1, d]
    variance: Tensor  # [C, 1, d]
    period: Periods
    step: int = field(default=0, kw_only=True)
    alive: Tensor = field(default=None, kw_only=True)  # type: ignore[assignment]  # [C, 1, 1]
    # Among few players the particles cannot be resampled. Their shares [C, n, 1] are then unequal.
    shares: Tensor | None = field(default=None, kw_only=True, repr=False, compare=False)
    counts: tuple[int, ...] = field(default=(), kw_only=True, repr=False)  # as in `StateSpace`
    walls: Box | None = field(default=None, kw_only=True, repr=False)  # those that keep agents in
    # A grid's own law, if there is one. The means and the density are then sums over that.
    table: MeshLaw | None = field(default=None, kw_only=True, repr=False, compare=False)
    # In a game with a `price_space`, the prices [C, 1, p] of this step.
    price: Tensor = field(default=None, kw_only=True, repr=False)  # type: ignore[assignment]
    _densities: dict[float | str | None, Callable[[Tensor], Tensor]] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )

    def __post_init__(self) -> None:
        if self.alive is None:
            object.__setattr__(self, "alive", torch.ones_like(self.mean[..., :1]))

    @property
    def dim(self) -> int:
        return self.mean.shape[-1]

    @property
    def space(self) -> StateSpace:
        """The geometry of the states, which says how to subtract and average them."""
        return StateSpace(self.period)

    @staticmethod
    def of(particles: Tensor, period: Periods = None, step: int = 0, **more: Any) -> "States":
        """Return the empirical law of `particles`."""
        moments = StateSpace(period).moments(particles, more.get("shares"))
        return States(particles, *moments, period, step=step, **more)

    @staticmethod
    def within(space: StateSpace, particles: Tensor, step: int = 0, **more: Any) -> "States":
        """Return the empirical law of `particles` that lie in `space`."""
        more |= {"counts": space.counts, "walls": space.confining()}
        return States.of(particles, space.periods, step, **more)

    def numbered(self, step: int) -> Self:
        """Return the same states as those of another step. The copy shares all else."""
        twin = copy.copy(self)
        object.__setattr__(twin, "step", step)
        return twin

    def centred_at(self, mean: float) -> "States":
        """Return these states, shifted so that each coordinate has this `mean`."""
        shift, space = mean - self.mean, self.space
        particles, centre = space.wrap(self.particles + shift), space.wrap(self.mean + shift)
        return States(
            particles, centre, self.variance, self.period,
            step=self.step, alive=self.alive, shares=self.shares, walls=self.walls,
        )  # fmt: skip

    def average(self, f: Callable[[Tensor], Tensor]) -> Tensor:
        """Return the population's mean of f(x), which maps [..., d] to [..., j], as [C, 1, j]."""
        if self.table:
            return self.table.average(f)
        x = self.particles
        return average(values_of("average", f(x), x.shape[:-1], x), self.shares)

    def quantile(self, levels: Any) -> Tensor:
        """Return each coordinate's quantiles at `levels`, a number or L of them, as [C, L, d].

        That is the least value at or below which such a share of the agents lies. A circle is
        counted from 0.
        """
        return self._curves(Marginal.quantile, levels)

    def lorenz(self, levels: Any) -> Tensor:
        """Return the share of each coordinate's total that the lowest `levels` of agents hold.

        The shapes are those of `quantile`. It is NaN for a coordinate without a positive total.
        """
        return self._curves(Marginal.lorenz, levels)

    def _curves(self, curve: Curve, levels: Any) -> Tensor:
        if self.table:
            return curves_at(curve, self.table.marginals, levels)
        if self.particles.requires_grad:  # each reading needs a graph of its own
            return curves_at(curve, [Marginal.of_particles(self.particles, self.shares)], levels)
        return curves_at(curve, [self._marginal], levels)

    @cached_property
    def _marginal(self) -> Marginal:
        return Marginal.of_particles(self.particles, self.shares)

    def pairwise(self, f: PairFunction, x: Any) -> Tensor:
        """Return the mean of f(`x`, y) over the population's states y, [..., d] → [..., j].

        `f` gets two tensors that broadcast against each other.
        """
        x = as_numbers("x", x)
        dim = self.dim if x.ndim < 2 else x.shape[-1]  # another population may be asking
        return self._pairwise(f, self._as_states(x, dim))

    def _as_states(self, x: Tensor, dim: int) -> Tensor:
        return torch.atleast_2d(as_points(x, dim, self.mean))

    def _pairwise(self, f: PairFunction, x: Tensor) -> Tensor:
        if self.table:
            return self.table.pairwise(f, x)
        return pairwise_mean(f, x, *self._representatives)

    @cached_property
    def _representatives(self) -> tuple[Tensor, Tensor]:
        if self.shares is not None:
            return self.particles, self.shares
        return representatives(self.particles, self.space)

    def density(self, x: Any, bandwidth: float | None = None) -> Tensor:
        """Estimate the density of μ at `x` by Gaussian kernels, [..., d] → [...]. It is positive.

        The bandwidth is Silverman's (1986) unless given; a grid then gives its own density. Kernels
        are mirrored at walls that keep agents in. `Finite` coordinates are counted, so with no
        others this is the share of the agents at `x`. `x` may be a tensor, a NumPy array or a
        list, and with one coordinate a flat row. For states [n, d] each scenario has a row.
        """
        x = as_numbers("x", x)
        heights = self._density(self._as_states(x, self.dim), bandwidth)
        return heights[0] if x.ndim == 1 < len(x) == heights.numel() else heights

    def log_density(self, x: Any) -> Tensor:
        """Estimate the logarithm of the density of μ at `x`, with the shapes of `density`.

        In up to three coordinates it is that of `density`. In more it is that of a mixture of
        normal laws, whose error a run adds to its error estimate.
        """
        if not self.needs_mixture:
            return self.density(x).log()
        x = self._as_states(as_numbers("x", x), self.dim)
        return self.mixture(x)

    @property
    def needs_mixture(self) -> bool:
        """Whether `log_density` has too many coordinates for kernels."""
        return self.dim > MOST_KERNEL_COORDINATES and not self.counts

    @property
    def mixture(self) -> Mixture:
        if MIXTURE not in self._densities:
            self._densities[MIXTURE] = Mixture(self.particles, self.space, self.shares)
        return cast(Mixture, self._densities[MIXTURE])

    def _density(self, x: Tensor, bandwidth: float | None) -> Tensor:
        if self.table is None:
            return self._of_particles(x, bandwidth)
        heights = torch.atleast_2d(self.table.density(x, bandwidth))
        if not x.requires_grad:
            return heights
        smooth = self._of_particles(x, bandwidth)  # autograd cannot see into the table
        return heights + (smooth - smooth.detach())

    def _of_particles(self, x: Tensor, bandwidth: float | None) -> Tensor:
        if bandwidth not in self._densities:
            self._densities[bandwidth] = self._kernels(self.particles, self.shares, bandwidth)
        if x.ndim > self.particles.ndim and len(x) > 1 and not x.stride(0):  # one for each action
            once = self._densities[bandwidth](x[:1])
            return once.expand(len(x), *once.shape[1:]).contiguous()
        return self._densities[bandwidth](x)

    @property
    def bandwidths_read(self) -> set[float | str | None]:
        """The bandwidths with which `density` has been called, and `MIXTURE` if that was read."""
        return set(self._densities)

    def smoothed(
        self, points: Tensor, weights: Tensor | None, bandwidth: float | None
    ) -> Callable[[Tensor], Tensor]:
        """Sum the kernels of `density` at `points` [C, m, d], with `weights` [C, m, 1]."""
        if self.table and weights is not None:
            return self.table.smoothed(points, weights, bandwidth)
        return self._kernels(points, weights, bandwidth)

    def _kernels(
        self, points: Tensor, weights: Tensor | None, bandwidth: float | None
    ) -> Callable[[Tensor], Tensor]:
        if self.counts:
            space = StateSpace(self.period, counts=self.counts)
            return density_by_mode(points, weights, space, self.particles, bandwidth, self.walls)
        width = bandwidth_of(self.particles, self.space, bandwidth)
        return kernel_density(points, self.space, width, weights, self.walls)


class _Of:
    """`crowd.of(name)` is another population. On the class it stays the constructor of `States`."""

    def __get__(self, crowd: "Crowd | None", owner: type) -> Callable[..., Any]:
        return States.of if crowd is None else partial(_population, crowd)


def _population(crowd: "Crowd", name: str) -> "Crowd":
    if name in crowd.company:
        return crowd.company[name].among(crowd.company)
    remedy = "solve the game as one of mfg.Populations"
    remedy = suggestion(str(name), crowd.company) if crowd.company else remedy
    raise CrowdError(f"reads crowd.of({name!r}), and no population has that name; {remedy}")


@dataclass(frozen=True)
class Crowd(States):
    """The population at one time: its states μ and its action law α.

    For normal laws, averaged over the population, -ln α(u) = Σ ½ `precision` u² - `pull` u +
    `base`. These three are linear in the population, so they stay exact when populations are mixed.
    For bounded actions they and `laws` are of the free coordinates. For finite actions `pull` is
    the mean of ln α, with an entry for each action.
    """

    actions: Tensor  # [C, n, k], each particle's mean action
    action_mean: Tensor  # [C, 1, k]
    action_variance: Tensor  # [C, 1, k], the spread between agents plus their exploration
    precision: Tensor  # [C, 1, k]
    pull: Tensor  # [C, 1, k]
    base: Tensor  # [C, 1, k]
    # Two opposite draws of each particle's action, [C, n, 2k]. None if all add one normal noise.
    draws: Tensor | None = field(default=None, kw_only=True, repr=False, compare=False)
    # Some particles' laws, if they are not normal. Only evaluation needs them; they are not saved.
    laws: Mapped | None = field(default=None, repr=False, compare=False)
    # Each particle's law, if the actions are finite.
    choices: Categorical | None = field(default=None, kw_only=True, repr=False, compare=False)
    # The action space, if its means are not linear. It is not saved.
    circles: ActionSpace | None = field(default=None, kw_only=True, repr=False, compare=False)
    # All populations by their names, this one included, where there are several.
    company: Mapping[str, "Crowd"] = field(default_factory=dict, repr=False, compare=False)
    of = _Of()

    @staticmethod
    def acting(states: States, mean: Tensor, variance: Tensor) -> "Crowd":
        """Build the crowd whose particles play N(`mean`, `variance`)."""

        def over(values: Tensor) -> Tensor:
            return average(values.expand_as(mean), states.shares)

        action_mean = over(mean)
        return Crowd(
            states.particles,
            states.mean,
            states.variance,
            states.period,
            step=states.step,
            alive=states.alive,
            shares=states.shares,
            counts=states.counts,
            walls=states.walls,
            table=states.table,
            price=states.price,
            actions=mean,
            action_mean=action_mean,
            action_variance=over((mean - action_mean).square() + variance),
            precision=over(1 / variance),
            pull=over(mean / variance),
            base=0.5 * over(torch.log(2 * math.pi * variance) + mean.square() / variance),
        )

    @staticmethod
    def trying(states: States, u: Tensor) -> "Crowd":
        """Build a crowd that takes the actions `u`, on which to try a game's functions."""
        return replace(Crowd.acting(states, u, torch.ones_like(u)), draws=torch.cat([u, u], -1))

    @staticmethod
    def playing(states: States, law: Law) -> "Crowd":
        """Build the crowd whose particles play `law`, which may have more axes of length 1."""
        extra = (0,) * (law.mean.ndim - states.particles.ndim)
        crowd, free = Crowd.acting(states, law.mean[extra], law.variance[extra]), free_law(law)
        if isinstance(law, Categorical):
            choices = Categorical.of(law.logits[extra], law.choices)
            pull = average(choices.logits, states.shares)
            ones = torch.ones_like(pull)
            return replace(crowd, choices=choices, pull=pull, precision=ones, base=0 * ones)
        if not isinstance(law, Gaussian) or law.variance.shape[-2] > 1:
            crowd = replace(crowd, draws=antithetic_draws(law)[extra])
        if isinstance(law, Bounded):
            other = Crowd.acting(states, free.mean[extra], free.variance[extra])
            crowd = replace(crowd, precision=other.precision, pull=other.pull, base=other.base)
            if law.space.periods:
                crowd = crowd._heading(law)
        if not isinstance(free, Mapped):
            return crowd
        parts = (free.mean, free.variance.expand_as(free.mean), free.form)
        return replace(crowd, laws=type(free)(*(p[extra][..., :_LAWS, :].clone() for p in parts)))

    def _heading(self, law: Bounded) -> "Crowd":
        """Take the moments of the actions under `law`, of which some lie on circles."""
        v, weights = law.marginals()
        u = law.space.action(v).reshape(len(v), *self.actions.shape)
        shares = 1 / u.shape[-2] if self.shares is None else self.shares
        weights = (weights.view(-1, 1, 1, 1) * shares).expand(*u.shape[:-1], 1)
        pairs = (part.movedim(2, 0).flatten(0, 1).unsqueeze(-2) for part in (u, weights))
        mean, variance = law.space.moments(*pairs)
        return replace(self, action_mean=mean, action_variance=variance, circles=law.space)

    def action_average(self, f: PairFunction) -> Tensor:
        """Return the population's mean of f(x, u), exploration included, as [C, 1, j]."""
        if self.choices is not None:
            x, u, shares = self.cases()
            values = f(x.expand(*u.shape[:-1], -1), u)
            values = values_of("action_average", values, u.shape[:-1], u)
            return (shares * values.where(shares != 0, 0.0)).sum(0).sum(-2, keepdim=True)
        if self.draws is None:
            between = average((self.actions - self.action_mean).square(), self.shares)
            z, weights = (part.to(between) for part in cubature(between.shape[-1], 7))
            z = z.view(len(z), *[1] * (between.ndim - 1), -1)
            u = self.actions + (self.action_variance - between).clamp_min(1e-300).sqrt() * z
        else:
            u, weights = torch.stack(self.draws.chunk(2, -1)), self.draws.new_full((2,), 0.5)
        values = f(self.particles.expand(*u.shape[:-1], -1), u)
        values = values_of("action_average", values, u.shape[:-1], u)
        return average(torch.tensordot(weights, values, 1), self.shares)

    def cases(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the joint law of the states and finite actions, as weighted pairs.

        The states are [C, m, d], the actions [Q, C, m, k] and their shares [Q, C, m, 1].
        """
        x, shares = self.particles, self.shares
        shares = torch.full_like(x[..., :1], 1 / x.shape[-2]) if shares is None else shares
        if self.choices is None:  # a trial crowd, whose agents each take one action
            return x, self.actions[None], shares[None]
        u, weights = self.choices.nodes()
        return x, u, weights * shares

    def action_change(self, before: "Crowd") -> Tensor:
        """Return the change of the mean action since the crowd `before`, the shorter way round."""
        change = self.action_mean - before.action_mean
        return self.circles.difference(change) if self.circles else change

    def at_step(self, step: int) -> "Crowd":
        """Return the same crowd, as that of another step."""
        return replace(self, step=step)

    def thinned(self, count: int) -> "Crowd":
        """Keep the moments, and only the first `count` particles of each scenario."""
        return replace(
            self,
            particles=self.particles[:, :count],
            actions=self.actions[:, :count],
            draws=None if self.draws is None else self.draws[:, :count],
            choices=self.choices and cast(Categorical, among(self.choices, slice(count))),
        )

    def tensors(self) -> list[Tensor]:
        """List what a game reads of the crowd, and must not write to."""
        return [getattr(self, name) for name in READ_BY_GAMES]

    def priced(self, price: Tensor | None) -> Self:
        """Return the same crowd under the prices [p], if there are any."""
        if price is None:
            return self
        twin = copy.copy(self)
        object.__setattr__(twin, "price", price.detach().to(self.mean).repeat(len(self.mean), 1, 1))
        return twin

    def cloned(self) -> "Crowd":
        """Return the same crowd, on copies of its `tensors`."""
        copies: Any = {name: getattr(self, name).detach().clone() for name in READ_BY_GAMES}
        return replace(self, **copies)

    def among(self, company: Mapping[str, "Crowd"]) -> Self:
        """Place this crowd beside other populations. The copy shares its cached densities."""
        twin = copy.copy(self)
        object.__setattr__(twin, "company", company)
        return twin

    def seen_from_outside(self) -> Self:
        """Return the crowd for agents who have just passed a wall. They read its density there."""
        twin = self.among({name: each.seen_from_outside() for name, each in self.company.items()})
        if walls := self.walls:
            vars(twin)["_density"] = lambda x, bandwidth: self._density(walls.clamp(x), bandwidth)
        return twin

    def for_each(self, x: Tensor) -> Tensor:
        """Repeat the states `x` [1, n, d] for each scenario, on the crowd's device."""
        return x.to(self.mean).expand(len(self.mean), -1, -1)

    def to(self, device: torch.device | str) -> "Crowd":
        """Move what a game reads of the crowd to another device."""
        if self.mean.device == torch.device(device):
            return self
        moved: Any = {n: v.to(device) for n, v in vars(self).items() if isinstance(v, Tensor)}
        if choices := self.choices:
            moved["choices"] = Categorical.of(choices.logits.to(device), choices.choices)
        return replace(self, **moved, laws=None, table=None, company={})

    def surprise(self, u: Tensor) -> Tensor:
        """Return -ln α(u), averaged over the population, [..., k] → [...]."""
        if self.choices is not None:
            return -picked(self.pull, self.choices.choices.index(u))
        normal = (u * (0.5 * self.precision * u - self.pull) + self.base).sum(-1)
        return normal if self.laws is None else normal + self.excess_surprise(u)

    def excess_surprise(self, u: Tensor) -> Tensor:
        """Return what the shapes of `laws` add to the surprise under normal laws."""
        assert self.laws is not None
        if u.shape[-2] > 1:
            return self._excess_surrogate(u)
        return (Gaussian(*self.laws).log_prob(u) - self.laws.log_prob(u)).mean(-1, keepdim=True)

    @cached_property
    def _excess_surrogate(self) -> Surrogate:
        assert self.laws is not None
        (mean, variance), rough = self.laws, not isinstance(self.laws, Correlated)
        centre, spread = EUCLIDEAN.moments(mean)
        return Surrogate(self.excess_surprise, centre, (spread + average(variance)).sqrt(), rough)

    def moved(self, states: States) -> "Crowd":
        """Put the same action law over other states, at their step."""
        names = ("particles", "mean", "variance", "step", "alive", "shares", "table")
        return replace(self, **{name: getattr(states, name) for name in names})

    def mixed(self, other: "Crowd", weight: float, taken: Tensor) -> "Crowd":
        """Mix in a share `weight` of `other`, whose particles fill the slots `taken`."""

        alive = torch.lerp(self.alive, other.alive, weight)
        share = torch.where(alive > 0, weight * other.alive / alive, weight)

        def blend(mine: Tensor, theirs: Tensor) -> Tensor:
            return torch.lerp(mine, theirs, share)

        def between(mine: Tensor, theirs: Tensor) -> Tensor:
            return share * (1 - share) * (mine - theirs).square()

        particles = torch.where(taken[:, None], other.particles, self.particles)
        draws = None
        if self.draws is not None and other.draws is not None:
            draws = torch.where(taken[:, None], other.draws, self.draws)
        choices = None
        if self.choices and other.choices:
            logits = torch.where(taken[:, None], other.choices.logits, self.choices.logits)
            choices = Categorical.of(logits, self.choices.choices)
        action_mean = self.action_mean + other.action_change(self)
        if self.period is None:
            mean = blend(self.mean, other.mean)
            variance = blend(self.variance, other.variance) + between(self.mean, other.mean)
        else:  # these do not mix linearly
            mean, variance = self.space.moments(particles)
        return Crowd(
            particles,
            mean,
            variance,
            self.period,
            step=self.step,
            alive=alive,
            actions=torch.where(taken[:, None], other.actions, self.actions),
            draws=draws,
            choices=choices,
            counts=self.counts,
            walls=self.walls,
            price=other.price,
            action_mean=blend(self.action_mean, action_mean),
            action_variance=blend(self.action_variance, other.action_variance)
            + between(self.action_mean, action_mean),
            circles=other.circles,
            precision=blend(self.precision, other.precision),
            pull=blend(self.pull, other.pull),
            base=blend(self.base, other.base),
        )


def antithetic_draws(law: Law) -> Tensor:
    """Draw two opposite actions for each agent, side by side as in `Crowd.draws`, [..., n, 2k]."""
    z = even_normal(*law.mean.shape[-2:]).to(law.mean)
    z = torch.stack([z, -z]).view(2, *[1] * (law.mean.ndim - 2), *z.shape)
    return torch.cat(law.at(z).unbind(), -1)


AnyCrowd = TypeVar("AnyCrowd", bound=Crowd)


def together(crowds: Mapping[str, AnyCrowd]) -> dict[str, AnyCrowd]:
    """Let the populations' `crowds` at one step read each other. A lone one has the empty name."""
    return {name: crowd.among(crowds) if name else crowd for name, crowd in crowds.items()}
