"""The game among finitely many players, of whom the first may deviate."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.entropy import Regulariser
from mfgtorch.policies import Plan, Policy, plans_of
from mfgtorch.population import Crowd, States, donors, taken, together
from mfgtorch.randomness import normal
from mfgtorch.simulation import GameSimulator, Noise, Payoff, Request, Simulator
from mfgtorch.spaces import joined

_CHUNK = 2**19  # state entries times steps in one batch of games


class Team(NamedTuple):
    """One population: its game, and the policy that its players keep to."""

    simulator: GameSimulator
    policy: Policy


class _Players:
    """One population's players in a batch of games, [B, games, players, d]."""

    def __init__(self, team: Team, noise: Noise, rows: int) -> None:
        self.model, self.policy, self.noise = team.simulator.model, team.policy, noise
        self.plans = plans_of(team.policy)
        self.x = self.model.start(noise.initial).expand(rows, -1, -1, -1)
        self.payoff = Payoff(self.model, self.x.new_zeros(self.x.shape[:-1]))
        self.crowds: list[Crowd] = []

    def states(self) -> States:
        """Describe those who are still there. The others' places hold copies, with no share."""
        present, space, step = self.payoff.present, self.model.state_space, len(self.crowds)
        if present is None:
            return States.within(space, self.x, step)
        self.x = taken(self.x, donors(self.x, ~present, step))
        counted = (present | ~present.any(-1, keepdim=True))[..., None].to(self.x)
        alive = present[..., None].to(self.x).mean(-2, keepdim=True)
        return States.within(
            space, self.x, step, alive=alive, shares=counted / counted.sum(-2, True)
        )

    def decide(self, deviation: tuple[Policy, Plan] | None) -> None:
        """Choose everyone's actions. The first player takes the `deviation`, if there is one."""
        states = self.states()
        x, plan = self.x, self.plans[len(self.crowds)]
        if deviation is None:
            self.first = self.rest = self.action = self.policy.act(plan, x, states)
        else:
            self.first = deviation[0].act(deviation[1], x[:, :, :1], states)
            self.rest = self.policy.act(plan, x[:, :, 1:], states)
            self.action = joined([self.first, self.rest])
        if self.model.action_space.choices:
            self.crowds.append(Crowd.playing(states, self.action))
        else:
            self.crowds.append(Crowd.acting(states, *self.action))

    def move(self, crowd: Crowd, entropy: Regulariser, common: Tensor) -> None:
        s, others, deviates = crowd.step, crowd, self.rest is not self.first
        t = self.model.times[s]
        if entropy.cross_entropy and deviates:
            # Cross-entropy is against the others: against oneself it would be unbounded.
            others = Crowd.playing(replace(crowd, shares=None), self.rest)
        step = self.model.step(t, self.x, self.action, crowd, self.noise.steps[s], common[s])
        self.payoff.add(
            t, step, entropy.reward(t, self.first, others) if deviates else t.new_zeros(())
        )
        self.x = step.x


class PlayersSimulator(Simulator):
    """Scores the first player's policy while the others keep to theirs.

    Everyone sees the empirical law of all players in place of the mean field, so a deviation
    moves the crowd. Each of the `teams` has as many players. A request's paths are whole games.
    """

    def __init__(self, teams: Mapping[str, Team], name: str, players: int) -> None:
        simulator, self.policy = teams[name]
        self.model, self.source, self.players = simulator.model, simulator.source, players
        super().__init__(self.model.game, simulator.entropy, simulator.device)
        self.teams, self.usage = {name: teams[name], **teams}, simulator.usage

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
        """Yield each team's own noise and the common noise, for some games at a time."""
        game, generator = self.model.game, request.generator
        first = self.source.balanced(generator, 1, request.paths + request.paths % 2)
        rivals = [team.simulator.source for team in self.teams.values()][1:]
        players = self.players * len(self.teams)
        self.usage.count(particles=rows * players * first.initial.shape[2])
        size = max(1, _CHUNK // (rows * players * self.model.dynamics.entries * game.N))
        for start in range(0, first.initial.shape[2], size):
            part = first.paths(slice(start, start + size))
            games = part.initial.shape[2]
            others = self.source.plain(generator, 1, games, self.players - 1)
            noise = Noise(
                torch.cat([part.initial.transpose(-3, -2), others.initial], -2),
                torch.cat([part.steps.transpose(-3, -2), others.steps], -2),
            )
            noises = [noise, *(rival.plain(generator, 1, games, self.players) for rival in rivals)]
            yield noises, normal(generator, game.N, games, 1, game.common_dim).to(self.device)

    def _play(
        self, deviation: Policy, vectors: Tensor, noises: list[Noise], common: Tensor
    ) -> Tensor:
        """Return the first player's total reward, [B, games]."""
        pairs = zip(self.teams.items(), noises, strict=True)
        groups = {name: _Players(team, noise, len(vectors)) for (name, team), noise in pairs}
        home = groups[self.model.name]
        for plan in deviation.plan(vectors).steps():
            for group in groups.values():
                group.decide((deviation, plan) if group is home else None)
            crowds = together({name: group.crowds[-1] for name, group in groups.items()})
            for name, group in groups.items():
                group.move(crowds[name], self.entropy, common)
        crowds = together({name: g.crowds[-1].moved(g.states()) for name, g in groups.items()})
        last = self.model.calls.terminal_reward(home.x, crowds[self.model.name])
        return home.payoff.final(last)[..., 0]
