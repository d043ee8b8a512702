"""Plays rounds of an `Environment`. Its agents are the crowd, so they explore only as it does."""

import math

import numpy as np
import torch

from mfgtorch.entropy import Entropy
from mfgtorch.errors import GameError, NotFiniteError, SettingError
from mfgtorch.games.environment import Environment
from mfgtorch.policies import Layout, Policy
from mfgtorch.policies.base import Plan
from mfgtorch.population import MeanField, States
from mfgtorch.simulation.hosts import Host, ParallelHost, VectorHost
from mfgtorch.simulation.rounds import Opaque, Rounds
from mfgtorch.simulation.simulator import layout_of

_CALL, _LOOP = 250, 16  # the costs of one step of a round, and of stepping one agent in Python


class EnvironmentSimulator(Opaque):
    """Each round is seeded from the run's generator, so a run repeats and resumes exactly."""

    interacts = True

    def __init__(
        self, game: Environment, entropy: Entropy, device: torch.device | str = "cpu"
    ) -> None:
        super().__init__(game, entropy, 1, torch.device(device))
        self.game, self.unit = game, game.agents
        self.host: Host = ParallelHost(game) if game.parallel else VectorHost(game)
        self.cost = 1 + _CALL / game.agents + _LOOP * game.looped

    def layout(self) -> Layout:
        self.count(pilots=self.unit)
        x, playing = self.host.reset(0)
        try:
            self.host.check_finite("observations", x, playing)
        except NotFiniteError as error:  # nothing has diverged yet
            raise GameError(str(error)) from None
        start = torch.from_numpy(x[playing])
        return layout_of(self.game, start if len(start) > 1 else start.repeat(2, 1), False)

    def observe(
        self, policy: Policy, paths: int, generator: torch.Generator, field: MeanField | None = None
    ) -> Rounds:
        self.count(self.whole(paths))
        return self._rounds(policy, paths, generator)

    def population(
        self,
        policy: Policy,
        particles: int,
        generator: torch.Generator,
        previous: MeanField | None = None,
        lagged: bool = False,
    ) -> MeanField:
        self.count(particles=self.whole(particles))
        return self._rounds(policy, particles, generator).flow(policy, particles)

    def check_first(self, rounds: Rounds) -> None:
        last = int(rounds.length.max())
        alike = bool((rounds.length == last).all())
        if last < self.steps and (alike or not rounds.left[rounds.length == last].any()):
            remedy = f"the environment ends every episode within {last} steps; give at most that"
            raise SettingError("model.N", self.steps, remedy)

    @torch.no_grad()
    def _rounds(self, policy: Policy, paths: int, generator: torch.Generator) -> Rounds:
        count, plans = math.ceil(paths / self.unit), policy.plan(policy.vector()[None]).steps()
        return Rounds.joined([self._round(policy, plans, generator) for _ in range(count)])

    def _round(self, policy: Policy, plans: list[Plan], generator: torch.Generator) -> Rounds:
        game, host, space, count = self.game, self.host, self.game.action_space, self.unit
        x, entered = host.reset(int(torch.randint(2**31, (), generator=generator)))
        host.check_finite("observations", x, entered)
        states = np.zeros((self.steps + 1, count, game.state_dim))
        actions = np.zeros((self.steps, count, game.action_dim))
        rewards, length = np.zeros((self.steps, count)), np.zeros(count, np.int64)
        playing, left, states[0, entered] = entered.copy(), np.zeros(count, bool), x[entered]
        for step, plan in enumerate(plans):
            host.step, seen = step, torch.from_numpy(np.nan_to_num(x, posinf=0, neginf=0))
            crowd = States.of(seen[None, torch.from_numpy(playing)].to(self.device), None, step)
            drawn = policy.act(plan, seen.to(self.device)[None, None], crowd).sample(generator)
            u = drawn.cpu().numpy().reshape(count, *space.shape).astype(space.dtype)
            u = np.clip(u, space.low, space.high)
            actions[step] = u.reshape(count, -1)
            landed, paid, terminated, truncated, x = host.advance(u, playing)
            host.check_finite("observations", landed, playing)
            host.check_finite("rewards", paid, playing)
            states[step + 1] = np.where(playing[:, None], landed, 0.0)
            rewards[step] = np.where(playing, paid, 0.0)
            length += playing
            left |= playing & terminated
            playing &= ~(terminated | truncated)
            if not playing.any():
                break
        parts = (states, actions, actions[..., :0], rewards, length, left, 0 * length, 0.0 * length)
        found = Rounds(*(torch.from_numpy(part).to(self.device) for part in parts))
        return found if entered.all() else found.rows(found.length.nonzero()[:, 0])
