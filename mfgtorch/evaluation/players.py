"""The game among finitely many players, of whom the first may deviate."""

from collections.abc import Iterator

import torch
from torch import Tensor

from mfgtorch.laws import joined
from mfgtorch.policies import Layout, Policy
from mfgtorch.population import Crowd, States
from mfgtorch.simulation.noise import Noise, normal
from mfgtorch.simulation.simulator import GameSimulator, Request, Simulator

_CHUNK = 2**19  # state entries times steps in one batch of games


class PlayersSimulator(Simulator):
    """Scores the first player's policy while the others play `policy`.

    Everyone sees the empirical law of all players in place of the mean field, so a deviation
    moves the crowd. A request's paths are whole games.
    """

    def __init__(self, mean_field: GameSimulator, policy: Policy, players: int) -> None:
        self.dynamics, self.source = mean_field.dynamics, mean_field.source
        super().__init__(self.dynamics.game, mean_field.entropy, 1, mean_field.device)
        self.policy, self.players, self.counted = policy, players, mean_field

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

    def _batches(self, request: Request, rows: int) -> Iterator[tuple[Noise, Tensor]]:
        """The players' own noise and the common noise, for some of the games at a time."""
        game, generator = self.dynamics.game, request.generator
        first = self.source.balanced(generator, 1, request.paths + request.paths % 2)
        self.counted.count(particles=rows * self.players * first.initial.shape[2])
        size = max(1, _CHUNK // (rows * self.players * self.dynamics.entries * game.N))
        for start in range(0, first.initial.shape[2], size):
            own = first.paths(slice(start, start + size))
            games = own.initial.shape[2]
            others = self.source.plain(generator, 1, games, self.players - 1)
            noise = Noise(
                torch.cat([own.initial.transpose(-3, -2), others.initial], -2),
                torch.cat([own.steps.transpose(-3, -2), others.steps], -2),
            )
            yield noise, normal(generator, game.N, games, 1, game.common_dim).to(self.device)

    def _play(self, deviation: Policy, vectors: Tensor, noise: Noise, common: Tensor) -> Tensor:
        """The first player's total reward, [B, games]."""
        dynamics, game = self.dynamics, self.dynamics.game
        x = dynamics.start(noise.initial).expand(len(vectors), -1, -1, -1)
        total = x.new_zeros(x.shape[:-1])
        shared = self.policy.plan(self.policy.vector()[None]).steps()
        for s, plan in enumerate(deviation.plan(vectors).steps()):
            states = States.of(x, game.period, s)
            first = deviation.act(plan, x[:, :, :1], states)
            rest = self.policy.act(shared[s], x[:, :, 1:], states)
            action = joined([first, rest])
            crowd = Crowd.acting(states, *action)
            # Cross-entropy is against the others: against oneself it would be unbounded.
            others = Crowd.playing(states, rest) if self.entropy.lambda_ce else crowd
            x, reward = dynamics.step(
                dynamics.times[s], x, action, crowd, noise.steps[s], common[s]
            )
            total = total + self.delta * (reward + self.entropy.reward(first, others))
        last = crowd.moved(States.of(x, game.period, self.steps))
        return (total + dynamics.calls.terminal_reward(x, last))[..., 0]
