"""The gallery's finite games, solved by damped iteration on their own equations."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.special import logsumexp

import mfgtorch as mfg
from mfgtorch.arrays import Array

_MOST_ROUNDS, _SETTLED, _QUOTES = 20_000, 1e-10, 4000


class ChainAnswer(NamedTuple):
    """The shares [N + 1, S], the mean actions [N, S, k] and the first value."""

    mass: Array
    action: Array
    value: float

    def error_of(self, result: mfg.Result) -> float:
        """Return the mean actions' relative error, in L² over the crowd."""
        x, field = torch.arange(self.mass.shape[1]).double()[:, None], result.mean_field
        own = np.stack([result.policy(s, x, field[s]).mean for s in range(len(self.action))])
        weights = self.mass[:-1, :, None]
        squares = [(weights * table**2).sum() for table in (own - self.action, self.action)]
        return float(np.sqrt(squares[0] / squares[1]))


def epidemic(game: mfg.Epidemic, temperature: float) -> ChainAnswer:
    """Only the susceptible have a choice that matters to them."""
    delta, contacts = game.T / game.N, np.array([1, 1 - game.caution])
    costs = np.array([0, game.effort])
    idle = temperature * logsumexp(-costs / temperature)
    distance = np.full((game.N, 3), np.exp((-game.effort - idle) / temperature))
    for _ in range(_MOST_ROUNDS):
        mass, risks = [np.array([1 - game.infected, game.infected, 0])], []
        for shares in 1 - game.caution * distance:
            risks.append(delta * game.contagion * mass[-1][1] * shares[1])
            ill, well = risks[-1] * shares[0] * mass[-1][0], delta * game.recovery * mass[-1][1]
            mass.append(mass[-1] + np.array([-ill, ill - well, well]))
        (healthy, sick, immune), best = (0.0, -1 / game.recovery, 0.0), np.empty(game.N)
        for step in reversed(range(game.N)):
            q = (risks[step] / delta * contacts * (sick - healthy) - costs) / temperature
            best[step] = np.exp(q[1] - np.logaddexp(*q))
            healthy += delta * temperature * np.logaddexp(*q)
            sick += delta * (idle - 1 + game.recovery * (immune - sick))
            immune += delta * idle
        if np.abs(best - distance[:, 0]).max() < _SETTLED:
            return ChainAnswer(np.array(mass), distance[..., None], mass[0] @ [healthy, sick, 0])
        distance[:, 0] += 0.03 * (best - distance[:, 0])
    raise RuntimeError("the iteration has not settled")


def market_maker(game: mfg.MarketMaker, temperature: float) -> ChainAnswer:
    """Each side's quote has Gibbs's law by itself, which is summed on a fine mesh."""
    delta, held = game.T / game.N, np.arange(-game.limit, game.limit + 1)
    u = (np.arange(_QUOTES) + 0.5) * game.widest / _QUOTES
    room, means = np.stack([held < game.limit, held > -game.limit], 1), np.ones((game.N, 2))
    action, chances = np.empty((2, game.N, len(held), 2))
    for _ in range(_MOST_ROUNDS):
        value = -game.penalty * held**2.0
        for step in reversed(range(game.N)):
            gains = np.stack([np.roll(value, -1), np.roll(value, 1)], 1) - value[:, None]
            rates = (room * game.orders * np.exp(game.rivalry * means[step]))[..., None] * np.exp(
                -u
            )
            logits = rates * (u + gains[..., None]) / temperature
            total = logsumexp(logits, -1)
            law = np.exp(logits - total[..., None])
            action[step], chances[step] = law @ u, delta * (law * rates).sum(-1)
            best = temperature * (total + np.log(game.widest / _QUOTES)).sum(1)
            value = value + delta * (best - game.risk * held**2)
        mass = [1.0 * (held == game.start)]
        for up, down in chances.transpose(0, 2, 1):
            moved = np.roll(mass[-1] * up, 1) + np.roll(mass[-1] * down, -1)
            mass.append(mass[-1] * (1 - up - down) + moved)
        before, means = means, np.einsum("ns,nsk->nk", mass[:-1], action)
        if np.abs(means - before).max() < _SETTLED:
            return ChainAnswer(np.array(mass), action, float(mass[0] @ value))
    raise RuntimeError("the iteration has not settled")
