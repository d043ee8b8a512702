"""Simulators: the rewards of policies, and the populations that play them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mfgtorch.entropy import Regulariser, total_temperature
from mfgtorch.games import Problem, delta_of, is_stationary, steps_of
from mfgtorch.model import (
    Model,
    discount_of,
    finite,
    has_varying_bounds,
    names_of,
    reads_density,
    reads_random_alive,
    spaces_of,
)
from mfgtorch.policies import GameBounds, Layout, Policy, plans_of
from mfgtorch.population import Crowd, MeanField, States
from mfgtorch.randomness import fair_order, normal, sobol
from mfgtorch.simulation.forward import Particles, Stratified, simulate_forward
from mfgtorch.simulation.importance import importance_sampled
from mfgtorch.simulation.noise import Noise, NoiseSource
from mfgtorch.simulation.rollout import Rollout
from mfgtorch.spaces import ActionSpace, Gaussian, LocalActions, Names

SAMPLINGS = ("importance", "sobol", "plain")
_PROBES = 32  # states at which each step's quadrature is checked


@dataclass(frozen=True)
class Request:
    """Where, and on how much noise, to score parameter vectors of `policy`."""

    policy: Policy
    field: MeanField
    paths: int
    sampling: str
    generator: torch.Generator


class AllowanceError(Exception):
    """A simulation would pass the `allowance` of its `Usage`."""


@dataclass
class Usage:
    """Counts simulated paths."""

    trajectories: int = 0  # those whose reward was returned
    particles: int = 0  # members of simulated populations
    pilots: int = 0  # paths that only guide the importance sampler, or check a simulator
    allowance: float = math.inf  # the most that `total` may reach

    @property
    def total(self) -> int:
        return self.trajectories + self.particles + self.pilots

    def count(self, trajectories: int = 0, particles: int = 0, pilots: int = 0) -> None:
        """Note paths that are about to be simulated, or refuse them."""
        if self.total + trajectories + particles + pilots > self.allowance:
            raise AllowanceError
        self.trajectories += trajectories
        self.particles += particles
        self.pilots += pilots


class Simulator:
    """Plays one population's game, hides its coefficients, and counts what it has played."""

    def __init__(self, game: Problem, entropy: Regulariser, device: torch.device | str) -> None:
        self.entropy, self.device, self.usage = entropy, torch.device(device), Usage()
        self.steps, self.delta = steps_of(game), delta_of(game)
        self.initial_belief = game.initial_belief
        self.discount_factor = math.exp(-discount_of(game) * self.delta)

    @property
    def total_temperature(self) -> float:
        """The paper's λ, on average over the steps."""
        return total_temperature(self.entropy, self.steps, self.delta)

    def regularise(self, entropy: Regulariser) -> None:
        """Add these entropies to the rewards from now on. The bonus stays as it was."""
        self.entropy = entropy

    def calibrate(self, policy: Policy, field: MeanField) -> None:
        """Choose how to integrate over the actions that `policy` takes in `field`."""

    def layout(self) -> Layout:
        """Return the game's sizes and the observed spread of its initial states."""
        raise NotImplementedError

    def values(self, request: Request, vectors: Tensor, groups: int = 1) -> Tensor:
        """Return the mean payoff of each of `vectors`, [B]. Row b meets the noise group b mod G."""
        raise NotImplementedError

    def gradient(self, request: Request, vector: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean payoff of `vector`, and its gradient by autograd."""
        raise NotImplementedError

    def population(
        self,
        policy: Policy,
        particles: int,
        generator: torch.Generator,
        previous: MeanField | None = None,
        lagged: bool = False,
    ) -> MeanField:
        """Simulate the flow of agents who all follow `policy`.

        They meet the common noise and the other populations of `previous`, if it is given. They
        react to their own running law, or with `lagged` to `previous`.
        """
        raise NotImplementedError


def layout_of(game: Problem, start: Tensor, common_noise: bool) -> Layout:
    """Return the layout of `game`, given a sample [n, d] of its initial states."""
    spread, (states, actions) = start.std(0), spaces_of(game)
    return Layout(
        steps_of(game),
        int(game.state_dim),
        int(game.action_dim),
        states.periods,
        common_noise,
        centre=tuple(start.mean(0).tolist()),
        spread=tuple(torch.where(spread > 1e-12, spread, 1.0).tolist()),
        action_bounds=actions.box and tuple(actions.box),
        action_periods=actions.periods,
        positive=states.positive,
        walls=states.walls and tuple(states.walls),
        state_counts=states.counts,
        action_counts=actions.choices.counts if actions.choices else (),
        dt=delta_of(game) if is_stationary(game) else None,
        varying_bounds=has_varying_bounds(game),
        names=names_of(game),
    )


def joint_layout(simulators: Mapping[str, Simulator]) -> Layout:
    """Return the layout of a policy for all populations. A lone one has the empty name."""
    models = models_of(simulators)
    dense, alive = bool(models) and reads_density(models), reads_random_alive(models)
    prices = max((len(m.price_box.low) for m in models.values() if m.price_box), default=0)
    shared: dict[str, Any] = {"dense": dense, "reads_alive": alive, "price_dim": prices}
    layouts = {n: replace(s.layout(), **shared) for n, s in simulators.items()}
    bounds = bounds_of(models)
    if "" in layouts:
        return replace(layouts[""], bounds=bounds)
    sizes = [(layout.steps, layout.state_dim, layout.action_dim) for layout in layouts.values()]
    steps, states, actions = map(max, zip(*sizes, strict=True))
    markets = next(filter(None, (layout.names.prices for layout in layouts.values())), ())
    populations = {
        name: replace(layout, names=replace(layout.names, prices=markets)).state_dict()
        for name, layout in layouts.items()
    }
    dt = next(iter(layouts.values())).dt
    given = {layout.names.states for layout in layouts.values()}
    # A picture or a table of all populations has only those names on which they agree.
    names = Names(given.pop() if len(given) == 1 else (), prices=markets)
    return Layout(
        steps, states, actions, populations=populations, dt=dt, names=names, bounds=bounds
    )


def bounds_of(models: Mapping[str, Model]) -> dict[str, GameBounds]:
    """Return the action bounds of those populations whose bounds vary."""
    varying = {name: model for name, model in models.items() if model.calls.varying_bounds}
    return {name: GameBounds(partial(_actions_at, model)) for name, model in varying.items()}


def _actions_at(model: Model, x: Tensor, states: States) -> ActionSpace:
    """Call the game's bounds on its own device, wherever the policy that keeps them has moved."""
    home = model.times[0].device
    if x.device == home:
        return model.actions_at(x, states)

    def moved(crowd: States) -> Crowd:
        """Move what bounds may read. A grid's crowd has not yet chosen its actions."""
        names = [field.name for field in fields(States) if field.init]
        parts: Any = {name: getattr(crowd, name) for name in names}
        parts |= {name: part.to(home) for name, part in parts.items() if isinstance(part, Tensor)}
        return model.undecided(States(**parts))

    company = {name: moved(other) for name, other in model.undecided(states).company.items()}
    space = model.actions_at(x.to(home), moved(states).among(company))
    low, high = space.ends(x)
    assert space.box
    return LocalActions(space.box, low.to(x.device), high.to(x.device))


class GameSimulator(Simulator):
    """Simulates a `Model` on noise of its own choosing."""

    def __init__(
        self, model: Model, entropy: Regulariser, scenarios: int = 1, compiled: bool = False
    ) -> None:
        super().__init__(model.game, entropy, model.device)
        self.model = model
        self.scenarios = scenarios
        self.rollout = Rollout(model, entropy, compiled)
        width = model.noise_width(model.sampled)
        smooth = not (model.events or model.state_space.counts or model.action_space.choices)
        self.source = NoiseSource(model.steps, model.initial_dim, width, self.device, smooth)

    def regularise(self, entropy: Regulariser) -> None:
        self.entropy = self.rollout.entropy = entropy

    def layout(self) -> Layout:
        model = self.model
        z = sobol(torch.Generator().manual_seed(0), model.initial_dim, 1024).T.to(self.device)
        return layout_of(model.game, model.start(z[None, None])[0, 0], model.common_dim > 0)

    def noise(self, request: Request, groups: int = 1) -> Noise:
        """Draw the paths that a request asks for, shared out between the scenarios."""
        scenarios = len(request.field[0].particles)
        if request.sampling == "plain":
            paths = math.ceil(request.paths / scenarios)
            return self.source.plain(request.generator, groups, scenarios, paths)
        noise = self.source.balanced(request.generator, scenarios, _pairs(request.paths, scenarios))
        if request.sampling != "importance":
            return noise
        piloting = partial(self.usage.count, pilots=noise.initial.shape[1:3].numel())
        return importance_sampled(self.model, request.policy, request.field, noise, piloting)

    @torch.no_grad()
    def values(self, request: Request, vectors: Tensor, groups: int = 1) -> Tensor:
        noise = self.noise(request, groups)
        self.usage.count(len(vectors) * noise.initial.shape[1:3].numel())
        inputs = (request.policy, vectors, request.field, noise)
        return finite(self.model.calls, partial(self.rollout.values, *inputs))

    @torch.no_grad()
    def gradient(self, request: Request, vector: Tensor) -> tuple[Tensor, Tensor]:
        noise = self.noise(request)
        self.usage.count(noise.initial.shape[1:3].numel())
        inputs = (request.policy, vector, request.field, noise)
        return finite(self.model.calls, partial(self.rollout.gradient, *inputs))

    @torch.no_grad()
    def population(
        self,
        policy: Policy,
        particles: int,
        generator: torch.Generator,
        previous: MeanField | None = None,
        lagged: bool = False,
    ) -> MeanField:
        count = _pairs(particles, self.scenarios)
        noise = self.source.balanced(generator, self.scenarios, count, mirror_start=True)
        noise = noise.paths(fair_order(count))
        common = self._common(generator, self.scenarios) if previous is None else previous.common
        self.usage.count(particles=self.scenarios * count)
        inputs = (noise.initial, lambda s, _: noise.steps[s], common, previous if lagged else None)
        return simulate_forward(Particles(self.model, policy, *inputs), others=previous)

    @torch.no_grad()
    def stratified(
        self,
        policy: Policy,
        scenarios: int,
        count: int,
        generator: torch.Generator,
        beliefs: MeanField | None = None,
    ) -> Particles:
        """Set up a population on `Stratified` noise, with `count` particles in each scenario."""
        model, width, common = self.model, self.source.width, self._common(generator, scenarios)
        noise = Stratified(generator, scenarios, count, model.state_space)
        start = noise.start(model.initial_dim).to(self.device)[None]
        self.usage.count(particles=scenarios * count)
        inputs = (start, lambda _, x: noise.step(x[0], width), common, beliefs)
        return Particles(model, policy, *inputs)

    @torch.no_grad()
    def calibrate(self, policy: Policy, field: MeanField) -> None:
        dynamics = self.model.dynamics
        if dynamics.adaptive:
            plans, count = plans_of(policy), _PROBES // len(field[0].mean)
            dynamics.rough = any(
                dynamics.misses(t, x, Gaussian(*policy.act(plan, x, crowd)), crowd)
                for t, plan, crowd in zip(self.model.times, plans, field.crowds, strict=False)
                for x in [crowd.particles[None, :, : max(1, count)]]
            )

    def _common(self, generator: torch.Generator, scenarios: int) -> Tensor:
        half = normal(generator, self.steps, math.ceil(scenarios / 2), 1, self.model.common_dim)
        return torch.cat([half, -half], 1)[:, :scenarios].to(self.device)


def models_of(simulators: Mapping[str, Simulator]) -> dict[str, Model]:
    """Return each population's model. Black boxes and environments have none."""
    return {n: each.model for n, each in simulators.items() if isinstance(each, GameSimulator)}


def _pairs(total: int, scenarios: int) -> int:
    """Return the even number of paths for each scenario that makes up at least `total`."""
    return 2 * math.ceil(total / (2 * scenarios))
