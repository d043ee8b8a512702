"""The game among finitely many players, of whom the first may deviate."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.entropy import Entropy
from mfgtorch.laws import joined
from mfgtorch.policies import Layout, Plan, Policy
from mfgtorch.population import Crowd, States
from mfgtorch.population.survivors import donors, taken
from mfgtorch.simulation.account import Account
from mfgtorch.simulation.noise import Noise, normal
from mfgtorch.simulation.simulator import GameSimulator, Request, Simulator

_CHUNK = 2**19  # state entries times steps in one batch of games


class Team(NamedTuple):
    """One population: its game, and the policy that its players keep to."""

    simulator: GameSimulator
    policy: Policy


class _Table:
    """One population's players in a batch of games, [B, games, players, d]."""

    def __init__(self, team: Team, noise: Noise, rows: int) -> None:
        self.dynamics, self.policy, self.noise = team.simulator.dynamics, team.policy, noise
        self.plans = team.policy.plan(team.policy.vector()[None]).steps()
        self.x = self.dynamics.start(noise.initial).expand(rows, -1, -1, -1)
        self.account = Account(self.dynamics, self.x.new_zeros(self.x.shape[:-1]))
        self.crowds: list[Crowd] = []

    def states(self) -> States:
        """Of those who are still there. The places of the others hold copies, with no share."""
        present, period, step = self.account.present, self.dynamics.game.period, len(self.crowds)
        if present is None:
            return States.of(self.x, period, step)
        self.x = taken(self.x, donors(self.x, ~present, step))
        counted = (present | ~present.any(-1, keepdim=True))[..., None].to(self.x)
        alive = present[..., None].to(self.x).mean(-2, keepdim=True)
        return States.of(self.x, period, step, alive=alive, shares=counted / counted.sum(-2, True))

    def decide(self, deviation: tuple[Policy, Plan] | None) -> None:
        """The first player takes the `deviation`."""
        states = self.states()
        x, plan = self.x, self.plans[len(self.crowds)]
        if deviation is None:
            self.first = self.rest = self.action = self.policy.act(plan, x, states)
        else:
            self.first = deviation[0].act(deviation[1], x[:, :, :1], states)
            self.rest = self.policy.act(plan, x[:, :, 1:], states)
            self.action = joined([self.first, self.rest])
        self.crowds.append(Crowd.acting(states, *self.action))

    def move(self, entropy: Entropy, common: Tensor) -> None:
        s, crowd = len(self.crowds) - 1, self.crowds[-1]
        t, others, own = self.dynamics.times[s], crowd, self.rest is not self.first
        if entropy.lambda_ce and own:
            # Cross-entropy is against the others: against oneself it would be unbounded.
            others = Crowd.playing(replace(crowd, shares=None), self.rest)
        step = self.dynamics.step(t, self.x, self.action, crowd, self.noise.steps[s], common[s])
        self.account.add(t, step, entropy.reward(self.first, others) if own else t.new_zeros(()))
        self.x = step.x


class PlayersSimulator(Simulator):
    """Scores the first player's policy while the others of its `team` keep to theirs.

    Everyone sees the empirical law of all players in place of the mean field, so a deviation
    moves the crowd. Each of the `rivals` has as many players. A request's paths are whole games.
    """

    def __init__(self, team: Team, players: int, rivals: Mapping[str, Team]) -> None:
        own = team.simulator
        self.dynamics, self.source = own.dynamics, own.source
        super().__init__(self.dynamics.game, own.entropy, 1, own.device)
        self.policy, self.players, self.counted = team.policy, players, own
        self.teams = {self.dynamics.calls.name: team, **rivals}

    def layout(self) -> Layout:
        return self.policy.layout

    @torch.no_grad()
    def values(self, request: Request, vectors: Tensor, groups: int = 1) -> Tensor:
        batches = self._batches(request, len(vectors))
        return torch.cat([self._play(request.policy, vectors, *b) for b in batches], 1).mean(1)

    @torch.enable_grad()
    def gradient(self, request: Request, vector: Tensor) -> tuple[Tensor, Tensor]:
        leaf, rewards = vector.detach().requires_grad_(), []
        for batch in self._batches(request, 1):
            reward = self._play(request.policy, leaf[None], *batch)[0]
            reward.sum().backward()
            rewards.append(reward.detach())
        assert leaf.grad is not None
        return torch.cat(rewards).mean(), leaf.grad / sum(map(len, rewards))

    def _batches(self, request: Request, rows: int) -> Iterator[tuple[list[Noise], Tensor]]:
        """Each team's own noise and the common noise, for some of the games at a time."""
        game, generator = self.dynamics.game, request.generator
        first = self.source.balanced(generator, 1, request.paths + request.paths % 2)
        rivals = [team.simulator.source for team in self.teams.values()][1:]
        players = self.players * len(self.teams)
        self.counted.count(particles=rows * players * first.initial.shape[2])
        size = max(1, _CHUNK // (rows * players * self.dynamics.entries * game.N))
        for start in range(0, first.initial.shape[2], size):
            own = first.paths(slice(start, start + size))
            games = own.initial.shape[2]
            others = self.source.plain(generator, 1, games, self.players - 1)
            noise = Noise(
                torch.cat([own.initial.transpose(-3, -2), others.initial], -2),
                torch.cat([own.steps.transpose(-3, -2), others.steps], -2),
            )
            noises = [noise, *(rival.plain(generator, 1, games, self.players) for rival in rivals)]
            yield noises, normal(generator, game.N, games, 1, game.common_dim).to(self.device)

    def _play(
        self, deviation: Policy, vectors: Tensor, noises: list[Noise], common: Tensor
    ) -> Tensor:
        """The first player's total reward, [B, games]."""
        pairs = zip(self.teams.items(), noises, strict=True)
        tables = {name: _Table(team, noise, len(vectors)) for (name, team), noise in pairs}
        own, flows = next(iter(tables.values())), {n: table.crowds for n, table in tables.items()}
        with ExitStack() as stack:
            for name, table in tables.items():
                calls = table.dynamics.calls
                stack.callback(calls.meet, calls.name, calls.others)
                calls.meet(name, flows)
            for plan in deviation.plan(vectors).steps():
                for table in tables.values():
                    table.decide((deviation, plan) if table is own else None)
                for table in tables.values():
                    table.move(self.entropy, common)
            for table in tables.values():
                table.crowds.append(table.crowds[-1].moved(table.states()))
            last = self.dynamics.calls.terminal_reward(own.x, own.crowds[-1])
        return own.account.closed(last)[..., 0]
