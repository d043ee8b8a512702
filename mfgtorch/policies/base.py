"""What every policy shares: a flat parameter vector, evaluated for a batch of vectors at once."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from mfgtorch.approximation import over_time
from mfgtorch.errors import SettingError, check_instance
from mfgtorch.inputs import as_numbers, as_points, as_step
from mfgtorch.population import MeanField, States
from mfgtorch.spaces import (
    ActionSpace,
    Box,
    Distance,
    Gaussian,
    Law,
    Names,
    Periods,
    StateSpace,
    action_space_of,
    check_states,
)
from mfgtorch.storage.records import LAYOUT, State


@dataclass(frozen=True)
class GameBounds:
    """A game's function for the actions that are allowed at some states in a crowd."""

    actions_at: Callable[[Tensor, States], ActionSpace]

    def __deepcopy__(self, memo: object) -> Self:
        return self  # a policy's copies serve the same game


@dataclass(frozen=True)
class Layout:
    """All that a policy is told about a game: its sizes and where its agents start."""

    steps: int
    state_dim: int
    action_dim: int
    period: Periods = None
    common_noise: bool = False
    centre: tuple[float, ...] = (0.0,)
    spread: tuple[float, ...] = (1.0,)
    action_bounds: tuple[tuple[float, ...], ...] | None = None
    dense: bool = False  # whether the game has been seen to read a density
    populations: dict[str, dict[str, Any]] | None = None  # if there are several, each one's layout
    positive: tuple[int, ...] = ()  # the state's coordinates that are `Positive`
    reads_alive: bool = False  # whether the policy reads `crowd.alive`, under common noise
    state_counts: tuple[int, ...] = ()  # the values of each `Finite` coordinate, and 0 for others
    action_counts: tuple[int, ...] = ()  # the same; if one is `Finite`, all are
    dt: float | None = None  # the length of the one step of a game without an end
    varying_bounds: bool = False  # whether the action's bounds read the state or the crowd
    price_dim: int = 0
    action_periods: tuple[float, ...] = ()  # as in `ActionSpace`
    walls: tuple[tuple[float, ...], ...] | None = None  # the lowest and the highest states
    names: Names = field(default=Names(), compare=False, repr=False)  # of the coordinates
    # Those bounds by population, as long as the game is at hand. They are not saved.
    bounds: Mapping[str, GameBounds] = field(default_factory=dict, compare=False, repr=False)

    @property
    def stationary(self) -> bool:
        """Whether the game has no end."""
        return self.dt is not None

    @property
    def free_dim(self) -> int:
        """The number of a law's free means: one for each finite action, or else each coordinate.

        A circle is embedded in the plane, and so has two.
        """
        if self.action_counts:
            return math.prod(self.action_counts)
        return self.action_dim + sum(map(bool, self.action_periods))

    @property
    def state_space(self) -> StateSpace:
        """The geometry of the states, without any walls."""
        return StateSpace(self.period, positive=self.positive, counts=self.state_counts)

    @property
    def action_space(self) -> ActionSpace:
        """The actions that are allowed, or with `varying_bounds` a box that holds them all."""
        box = Box(*self.action_bounds) if self.action_bounds else None
        return action_space_of(box, self.action_counts, self.action_periods)

    def of(self, name: str) -> "Layout":
        """Return the layout of the population `name`. A lone one has the empty name."""
        if not self.populations:
            return self
        bounds = {"": self.bounds[name]} if name in self.bounds else {}
        return Layout.from_state_dict(self.populations[name], bounds)

    def with_clock(self, steps: int, dt: float | None = None) -> "Layout":
        """Return the layout with other steps."""
        parts = self.populations and {
            n: self.of(n).with_clock(steps, dt).state_dict() for n in self.populations
        }
        return replace(self, steps=steps, dt=dt, populations=parts)

    def doubled(self) -> "Layout":
        """Return the layout with steps of half the length."""
        return self.with_clock(1, self.dt / 2) if self.dt else self.with_clock(2 * self.steps)

    def refinement(self, coarser: "Layout") -> int:
        """Count the steps that make up one step of a `coarser` layout of the same game."""
        return (
            round(coarser.dt / self.dt) if self.dt and coarser.dt else self.steps // coarser.steps
        )

    def gap(self, crowd: States, x: Tensor) -> Tensor:
        """Return m - x, the displacement from the states `x` to the crowd's mean."""
        return self.state_space.difference(crowd.mean - x)

    @property
    def period_of_mean(self) -> float | None:
        """The period with which a policy reads the crowd's mean, on a torus."""
        return self.state_space.period

    def check_states(self, x: Tensor) -> None:
        """Refuse points `x` [..., d] that are no states of the game."""
        walls = Box(*self.walls) if self.walls else None
        check_states(x, replace(self.state_space, walls=walls))

    def state_dict(self) -> State:
        """Return it as plain data, which `layout_from` reads."""
        names = {"names": self.names.state_dict()} if self.names else {}
        return LAYOUT.dump(self) | names

    @classmethod
    def from_state_dict(cls, saved: Mapping[str, Any], bounds: Mapping[str, GameBounds]) -> Self:
        """Rebuild a layout of today's format, with the `bounds` of its game."""
        names = Names.from_state_dict(saved.get("names"))
        return LAYOUT.parse(cls, saved, names=names, bounds=bounds)


class Plan(NamedTuple):
    """B parameter vectors laid out over time. Every tensor starts with the axes [N, B]."""

    coefficients: tuple[Tensor, ...]
    variance: Tensor  # [N, B, 1, 1, k]

    def at(self, step: int) -> "Plan":
        """Select one step, without the time axis."""
        return Plan(tuple(c[step] for c in self.coefficients), self.variance[step])

    def steps(self) -> list["Plan"]:
        """Select every step. Unlike N calls of `at`, its backward pass is linear in N."""
        columns = [c.unbind() for c in self.coefficients]
        return [Plan(tuple(c), v) for v, *c in zip(self.variance.unbind(), *columns, strict=True)]


class Schedule(NamedTuple):
    """A policy as a table. Its mean is `gain` (m - x) + `offset`; both are None if not linear."""

    variance: Tensor  # [N, B, k]
    gain: Tensor | None = None  # [N, B, k, d]
    offset: Tensor | None = None  # [N, B, k]


class Policy(nn.Module):
    """A Gaussian feedback policy with a learned variance schedule.

    The constructor takes options only. `build` makes the parameters once the game's sizes are
    known. A subclass gives `shapes` and `mean`, and may replace `draw` and `plan_from`. It sets
    `linear = False` unless its mean is linear in the parameters.
    """

    linear = True  # whether the mean is linear in the parameters
    variance_name = "log_variance"  # the parameter that sets the variance schedule
    layout: Layout
    _arguments: tuple[tuple[Any, ...], dict[str, Any]]  # the constructor's, for saving the policy

    def __new__(cls, /, *positional: Any, **named: Any) -> Self:
        policy = super().__new__(cls)
        nn.Module.__init__(policy)  # so that a subclass need not call that
        object.__setattr__(policy, "_arguments", (positional, named))
        return policy

    def shapes(self, layout: Layout) -> dict[str, tuple[int, ...]]:
        """Return the name and shape of each parameter. One is `"log_variance"`, [·, k].

        The first axis stands for time: 1 for a constant, N for each step, or a spline's knots.
        """
        raise NotImplementedError

    def draw(self, generator: torch.Generator) -> dict[str, Tensor | float]:
        """Return a starting value for each parameter that does not start at zero."""
        return {"log_variance": math.log(0.25)}

    def plan_from(self, parameters: Mapping[str, Tensor]) -> Plan:
        """Lay out over time the named parameters, each with a leading batch axis.

        By default each [B, ·, *rest] becomes a coefficient [N, B, 1, 1, *rest], in their order.
        """
        steps = self.layout.steps
        spread = {n: over_time(each, steps)[:, :, None, None] for n, each in parameters.items()}
        variance = spread.pop("log_variance").exp()
        return Plan(tuple(spread.values()), variance)

    def mean(self, coefficients: tuple[Tensor, ...], x: Tensor, crowd: States) -> Tensor:
        """Return the mean action at the states `x`, [..., B, C, n, d] → [..., B, C, n, k]."""
        raise NotImplementedError

    def schedule(self, vectors: Tensor) -> Schedule:
        """Tabulate each of the parameter vectors [B, P]."""
        return Schedule(self.plan(vectors).variance[:, :, 0, 0])

    def summary(self, vector: Tensor, field: MeanField, rough: bool = False) -> Schedule:
        """Return the table to report for the parameters `vector`, which are played in `field`.

        A `rough` one may read only some of the particles.
        """
        return self.schedule(vector[None])

    def price(self, step: int) -> Tensor | None:
        """Return the prices [p] in `step` for which the policy is made, if its game has any."""
        return None

    def build(self, layout: Layout) -> None:
        """Create the parameters, all zero."""
        self.layout = layout
        for name, shape in self.shapes(layout).items():
            self.register_parameter(name, nn.Parameter(torch.zeros(shape, dtype=torch.float64)))

    @torch.no_grad()
    def restart(self, generator: torch.Generator) -> None:
        """Sample the initial policy."""
        start = self.draw(generator)
        for name, parameter in self.named_parameters():
            parameter.copy_(torch.as_tensor(start.get(name, 0.0), dtype=parameter.dtype))

    @torch.no_grad()
    def doubled(self) -> Self:
        """Return a policy for twice the steps that acts much as this one does."""
        twin, old = copy.deepcopy(self).cpu(), dict(self.named_parameters())
        twin.build(self.layout.doubled())
        for name, parameter in twin.named_parameters():
            values = old[name].cpu()
            for axis, size in enumerate(parameter.shape):  # one that has grown stands for time
                values = values.index_select(axis, torch.arange(size) * values.shape[axis] // size)
            parameter.copy_(values)
        return twin

    def like(self) -> Tensor:
        """Return a tensor of the precision of its states and actions, on its device."""
        return next(self.parameters())

    def vector(self) -> Tensor:
        """Return a copy of all parameters, [P]."""
        return torch.cat([p.detach().flatten() for p in self.parameters()])

    @torch.no_grad()
    def load_vector(self, vector: Tensor) -> None:
        """Set all parameters from a `vector` [P]."""
        for parameter, values in zip(self.parameters(), self.split(vector).values(), strict=True):
            parameter.copy_(values)

    def split(self, vectors: Tensor) -> dict[str, Tensor]:
        """Split `vectors` [..., P] into the named parameters."""
        named = dict(self.named_parameters())
        parts = vectors.split([p.numel() for p in named.values()], dim=-1)
        return {
            name: part.reshape((*part.shape[:-1], *parameter.shape))
            for (name, parameter), part in zip(named.items(), parts, strict=True)
        }

    def variance_mask(self) -> Tensor:
        """Mark the entries of `vector` that set the variance, [P]."""
        return torch.cat(
            [
                torch.full((p.numel(),), name == self.variance_name, device=p.device)
                for name, p in self.named_parameters()
            ]
        )

    def plan(self, vectors: Tensor) -> Plan:
        """Lay out over time the parameter vectors [B, P]."""
        return self.plan_from(self.split(vectors))

    def act(self, plan: Plan, x: Tensor, crowd: States) -> Law:
        """Return the action law that one step of a plan gives at the states `x`."""
        return Gaussian(self.mean(plan.coefficients, x, crowd), plan.variance)

    def forward(self, step: int, x: Any, crowd: States) -> Law:
        """Return the action law at `step` for states [n, d], or [C, n, d] under common noise.

        `x` may be a tensor, a NumPy array or a list, and with one coordinate a flat row.
        """
        wanted = "one step's crowd, such as result.mean_field[step]"
        check_instance("crowd", crowd, States | None, wanted)  # most policies do not read it
        layout, given = self.layout, as_numbers("x", x)
        check_single(layout, "a policy")
        points = as_points(given, layout.state_dim, self.like())
        layout.check_states(points)
        if given.shape == (layout.state_dim,):  # a single state
            points = points.flatten()
        return self.law_at(as_step(step, layout.steps), points, crowd)

    def law_at(self, step: int, x: Tensor, crowd: States) -> Law:
        """Return what a call does, but with no checks. Beyond its states a policy is continued."""
        plan = self.plan_from({name: p[None] for name, p in self.named_parameters()}).at(step)
        mean, variance = self.act(plan, x, crowd)
        mean = mean[0, 0] if x.ndim <= 2 and mean.shape[1] == 1 else mean[0]
        return Gaussian(mean, variance[0, 0].expand_as(mean))


def check_single(layout: Layout, what: str) -> None:
    """Refuse to give `what` for several populations at once."""
    if names := layout.populations:
        remedy = f"each has {what} of its own; call that of .populations[{next(iter(names))!r}]"
        raise SettingError("populations", ", ".join(names), remedy)


def plans_of(policy: Policy) -> list[Plan]:
    """Return each step's plan under the policy's present parameters."""
    return policy.plan(policy.vector()[None]).steps()


@torch.no_grad()
def laws_over(policy: Policy, field: MeanField) -> Iterator[Law]:
    """Yield the policy's laws at the `probes` of each step of `field`."""
    for step, crowd in enumerate(field.crowds[:-1]):
        yield policy.law_at(step, field.probes(step), crowd)


def distance(laws: Iterable[Law], right: Iterable[Law], field: MeanField) -> Distance:
    """Compare each step's `laws` with the `right` ones. A step counts by the agents left in it."""
    return Distance.of(zip(laws, right, strict=True), field.alive[:-1])
