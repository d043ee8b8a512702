"""A small finite game, and its textbook operators in NumPy."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import softmax, xlogy

import mfgtorch as mfg

APPEAL = (0.0, 0.9, 0.35, 0.6)


@dataclass
class Rooms(mfg.Game):
    """Agents stay, or pay to try the next room, whose door opens at the rate 1.4."""

    aversion: float = 2.0
    T: float = 2.0
    N: int = 4
    discount: float = 0.2
    state_space = (mfg.Finite(4),)
    action_space = (mfg.Finite(2),)

    def initial(self, z):
        return (z > 0).double()

    def switching(self, t, x, u, crowd):
        return 1.4 * u * (torch.arange(4) == (x + 1) % 4)

    def running_reward(self, t, x, u, crowd):
        appeal = torch.tensor(APPEAL, dtype=torch.float64)[x[..., 0].long()]
        return appeal - self.aversion * crowd.density(x) - 0.1 * u[..., 0]

    def terminal_reward(self, x, crowd):
        return 0.3 * x[..., 0]


@dataclass
class Textbook:
    """`Rooms` at the `temperatures` of its steps, with a `bonus` for each action."""

    temperatures: tuple = (0.0,) * 4
    bonus: tuple = (0.0, 0.0)
    delta = 0.5
    moving = 0.7  # the chance in one step
    uniform = np.full((4, 4, 2), 0.5)

    def masses(self, policy):
        masses = [np.array([0.5, 0.5, 0, 0])]
        for shares in policy:
            leaving = self.moving * masses[-1] * shares[:, 1]
            masses.append(masses[-1] - leaving + np.roll(leaving, 1))
        return np.array(masses)

    def backward(self, masses, policy=None):
        """Return the Q-values of `policy` or of the best one, and the payoff."""
        value, tables = 0.3 * np.arange(4), []
        for step in reversed(range(4)):
            reward = (APPEAL - 2 * masses[step])[:, None] + [0, -0.1] + np.array(self.bonus)
            ahead = value[:, None] + self.moving * np.outer(np.roll(value, -1) - value, [0, 1])
            q = self.delta * reward + np.exp(-0.2 * self.delta) * ahead
            shares = self.greedy(q, step) if policy is None else policy[step]
            weight = self.delta * self.temperatures[step]
            value = (shares * q - weight * xlogy(shares, shares)).sum(-1)
            tables.insert(0, q)
        return np.array(tables), masses[0] @ value

    def greedy(self, q, step):
        weight = self.delta * self.temperatures[step]
        return softmax(q / weight, -1) if weight else np.eye(2)[q.argmax(-1)]

    def exploitability(self, policy):
        masses = self.masses(policy)
        return self.backward(masses)[1] - self.backward(masses, policy)[1]


def table_of(result):
    """Return the probabilities [N, S, A] of a run of `Rooms`."""
    x = torch.arange(4.0)[:, None]
    return np.array([result.policy(s, x, result.mean_field[s]).probs.numpy() for s in range(4)])
