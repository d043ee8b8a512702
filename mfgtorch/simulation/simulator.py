"""The learner's only window on a game: rewards of policies, and populations that play them."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from mfgtorch.entropy import Entropy
from mfgtorch.games.base import Game, Problem
from mfgtorch.games.traits import box_of, discount_of
from mfgtorch.laws import Gaussian
from mfgtorch.policies import Layout, Policy
from mfgtorch.population import MeanField
from mfgtorch.simulation.checks import reads_density
from mfgtorch.simulation.dynamics import Dynamics
from mfgtorch.simulation.importance import tilted
from mfgtorch.simulation.march import March, finite
from mfgtorch.simulation.noise import Noise, NoiseSource, normal, sobol
from mfgtorch.simulation.rollout import Rollout
from mfgtorch.simulation.stratified import Stratified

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
    """A simulation would pass the simulator's `allowance`."""


class Simulator(ABC):
    """Hides a game's coefficients, and counts what is simulated."""

    def __init__(
        self, game: Problem, entropy: Entropy, scenarios: int, device: torch.device
    ) -> None:
        self.entropy, self.scenarios, self.device = entropy, scenarios, device
        self.steps, self.delta = int(game.N), float(game.T) / int(game.N)
        self.initial_belief = game.initial_belief
        self.keep = math.exp(-discount_of(game) * self.delta)
        self.trajectories = 0  # those whose reward was returned
        self.particles = 0  # members of simulated populations
        self.pilots = 0  # paths that only guide the importance sampler
        self.allowance = math.inf  # the most that `total` may reach

    @property
    def total(self) -> int:
        """All that has been simulated, in paths."""
        return self.trajectories + self.particles + self.pilots

    def count(self, trajectories: int = 0, particles: int = 0, pilots: int = 0) -> None:
        """Note paths that are about to be simulated, or refuse them."""
        if self.total + trajectories + particles + pilots > self.allowance:
            raise AllowanceError
        self.trajectories += trajectories
        self.particles += particles
        self.pilots += pilots

    @property
    def transitions(self) -> int:
        """The time steps of all `trajectories`."""
        return self.trajectories * self.steps

    def regularise(self, entropy: Entropy) -> None:
        """Add this bonus to the rewards from now on."""
        self.entropy = entropy

    def calibrate(self, policy: Policy, field: MeanField) -> None:  # noqa: B027
        """Choose how to integrate over the actions that `policy` takes in `field`."""

    @abstractmethod
    def layout(self) -> Layout:
        """The game's sizes and the observed spread of its initial states."""

    def values(self, request: Request, vectors: Tensor, groups: int = 1) -> Tensor:
        """The mean total reward of each of `vectors`, [B]. Row b meets noise group b mod G."""
        raise NotImplementedError

    def gradient(self, request: Request, vector: Tensor) -> tuple[Tensor, Tensor]:
        """The mean total reward of `vector`, and its gradient by autograd."""
        raise NotImplementedError

    def population(
        self,
        policy: Policy,
        particles: int,
        generator: torch.Generator,
        previous: MeanField | None = None,
        lagged: bool = False,
    ) -> MeanField:
        """The flow of agents that all follow `policy`.

        They meet the common noise of `previous` if it is given. They react to their own running
        law, or with `lagged` to `previous`.
        """
        raise NotImplementedError


def layout_of(game: Problem, start: Tensor, common_noise: bool) -> Layout:
    """The layout of `game`, given a sample [n, d] of its initial states."""
    spread, box = start.std(0), box_of(game, "action_bounds")
    return Layout(
        int(game.N),
        int(game.state_dim),
        int(game.action_dim),
        None if game.period is None else float(game.period),
        common_noise,
        centre=tuple(start.mean(0).tolist()),
        spread=tuple(torch.where(spread > 1e-12, spread, 1.0).tolist()),
        action_bounds=None if box is None else tuple(box),
    )


class GameSimulator(Simulator):
    """Simulates a `Game` on noise of its own choosing."""

    def __init__(
        self,
        game: Game,
        entropy: Entropy,
        *,
        scenarios: int = 1,
        sampled: bool = False,
        compiled: bool = False,
        device: torch.device | str = "cpu",
    ) -> None:
        super().__init__(game, entropy, scenarios, torch.device(device))
        self.dynamics = Dynamics(game, sampled, self.device)
        self.rollout = Rollout(self.dynamics, entropy, compiled)
        width = game.state_dim + sampled * game.action_dim
        self.source = NoiseSource(game.N, game.initial_dim, width, self.device)

    def regularise(self, entropy: Entropy) -> None:
        self.entropy = self.rollout.entropy = entropy

    def layout(self) -> Layout:
        game = self.dynamics.game
        z = sobol(torch.Generator().manual_seed(0), game.initial_dim, 1024).T.to(self.device)
        layout = layout_of(game, self.dynamics.start(z[None, None])[0, 0], game.common_dim > 0)
        return replace(layout, dense=reads_density(self.dynamics))

    def noise(self, request: Request, groups: int = 1) -> Noise:
        """The paths that a request asks for, shared out between the scenarios."""
        scenarios = len(request.field[0].particles)
        if request.sampling == "plain":
            paths = math.ceil(request.paths / scenarios)
            return self.source.plain(request.generator, groups, scenarios, paths)
        noise = self.source.balanced(request.generator, scenarios, _pairs(request.paths, scenarios))
        if request.sampling != "importance":
            return noise
        paths = noise.initial.shape[1:3].numel()
        return tilted(
            self.dynamics, request.policy, request.field, noise, lambda: self.count(pilots=paths)
        )

    @torch.no_grad()
    def values(self, request: Request, vectors: Tensor, groups: int = 1) -> Tensor:
        noise = self.noise(request, groups)
        self.count(len(vectors) * noise.initial.shape[1:3].numel())
        given = (request.policy, vectors, request.field, noise)
        return finite(self.dynamics.calls, partial(self.rollout.values, *given))

    @torch.no_grad()
    def gradient(self, request: Request, vector: Tensor) -> tuple[Tensor, Tensor]:
        noise = self.noise(request)
        self.count(noise.initial.shape[1:3].numel())
        given = (request.policy, vector, request.field, noise)
        return finite(self.dynamics.calls, partial(self.rollout.gradient, *given))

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
        common = self._common(generator, self.scenarios) if previous is None else previous.common
        beliefs = previous if lagged else None
        self.count(particles=self.scenarios * count)
        given = (noise.initial, lambda s, _: noise.steps[s], common, beliefs)
        return March(self.dynamics, policy, *given).flow()

    @torch.no_grad()
    def march(
        self,
        policy: Policy,
        scenarios: int,
        count: int,
        generator: torch.Generator,
        beliefs: MeanField | None = None,
    ) -> March:
        """A population on `Stratified` noise, with `count` particles in each scenario."""
        game, width = self.dynamics.game, self.source.width
        common = self._common(generator, scenarios)
        noise = Stratified(generator, scenarios, count, game.period)
        start = noise.start(game.initial_dim).to(self.device)[None]
        self.count(particles=scenarios * count)
        given = (start, lambda _, x: noise.step(x[0], width), common, beliefs)
        return March(self.dynamics, policy, *given)

    @torch.no_grad()
    def calibrate(self, policy: Policy, field: MeanField) -> None:
        dynamics = self.dynamics
        if dynamics.sampled or dynamics.closed_form or dynamics.box:
            return
        dynamics.rough = False
        for t, plan, crowd in zip(
            dynamics.times, policy.plan(policy.vector()[None]).steps(), field.crowds, strict=False
        ):
            x = crowd.particles[None, :, : max(1, _PROBES // len(crowd.particles))]
            if dynamics.misses(t, x, Gaussian(*policy.act(plan, x, crowd)), crowd):
                dynamics.rough = True
                return

    def _common(self, generator: torch.Generator, scenarios: int) -> Tensor:
        shape = (self.steps, math.ceil(scenarios / 2), 1, self.dynamics.game.common_dim)
        half = normal(generator, *shape)
        return torch.cat([half, -half], 1)[:, :scenarios].to(self.device)


def _pairs(total: int, scenarios: int) -> int:
    """The even number of paths for each scenario that makes up at least `total`."""
    return 2 * math.ceil(total / (2 * scenarios))
