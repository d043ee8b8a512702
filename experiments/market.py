"""The exact equilibrium of `examples/firms.py`, and what any policy loses in that market."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

import mfgtorch as mfg

Array = NDArray[np.float64]
Rule = Callable[[int, Array], tuple[Array, Array]]  # a step's mean actions and variances at states
STEPS, DELTA, KEPT, SHOCK, TEMPERATURE = 10, 0.1, 0.95, 0.1, 0.2
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(15)
_WEIGHTS /= _WEIGHTS.sum()


class Linear(NamedTuple):
    """In each step the action is normal, with the mean `offset` - `slope` x."""

    offset: Array
    slope: Array
    variance: Array

    def flow(self) -> tuple[Array, Array]:
        """The capacities' means and variances, [N + 1]."""
        means, variances = [1.0], [0.09]
        for offset, slope, variance in zip(*self, strict=True):
            means.append((KEPT - DELTA * slope) * means[-1] + DELTA * offset)
            kept = (KEPT - DELTA * slope) ** 2 * variances[-1]
            variances.append(kept + DELTA**2 * variance + SHOCK**2)
        return np.array(means), np.array(variances)

    def value(self, prices: Array) -> float:
        """Its payoff at the `prices` of periods 1 to N."""
        m, v = self.flow()
        effort = (self.offset - self.slope * m[:-1]) ** 2 + self.slope**2 * v[:-1] + self.variance
        bonus = 0.5 * TEMPERATURE * np.log(2 * np.pi * np.e * self.variance)
        return float(DELTA * np.sum(prices * m[1:] - 0.5 * (m**2 + v)[1:] - 0.5 * effort + bonus))


def best_reply(prices: Array) -> Linear:
    """By dynamic programming. The value is `rise` x - `bend` x² / 2, plus a constant."""
    rise, bend, rows = 0.0, 0.0, []
    for price in prices[::-1]:
        rise, bend = rise + DELTA * price, bend + DELTA
        share = 1 / (1 + DELTA * bend)
        rows.append((share * rise, share * bend * KEPT, share * TEMPERATURE))
        rise, bend = share * KEPT * rise, share * KEPT**2 * bend
    return Linear(*np.array(rows[::-1]).T)


def prices_of(policy: Linear, demand: float = 3.0) -> Array:
    return demand - policy.flow()[0][1:]


def equilibrium(demand: float = 3.0) -> Linear:
    policy = best_reply(np.zeros(STEPS))
    for _ in range(60):
        policy = best_reply(prices_of(policy, demand))
    return policy


def exploitability(policy: Linear, demand: float = 3.0) -> float:
    prices = prices_of(policy, demand)
    return best_reply(prices).value(prices) - policy.value(prices)


def errors(rule: Rule, demand: float = 3.0) -> tuple[float, float]:
    """Those of the mean action and of its deviation: relative, in L² under the equilibrium."""
    exact, squares = equilibrium(demand), np.zeros((2, 2))
    for step, (m, v) in enumerate(list(zip(*exact.flow(), strict=True))[:-1]):
        x = m + np.sqrt(v) * _NODES
        mean, variance = rule(step, x)
        true = np.stack(
            [exact.offset[step] - exact.slope[step] * x, exact.variance[step] ** 0.5 + 0 * x]
        )
        squares += np.stack([np.stack([mean, np.sqrt(variance)]) - true, true]) ** 2 @ _WEIGHTS
    action, deviation = np.sqrt(squares[0] / squares[1])
    return float(action), float(deviation)


def rule_of(result: mfg.Result) -> Rule:
    """A run's policy on arrays."""

    def rule(step: int, x: Array) -> tuple[Array, Array]:
        mean, variance = result.policy(step, torch.from_numpy(x)[:, None], result.mean_field[step])
        return mean[:, 0].numpy(), variance.expand_as(mean)[:, 0].numpy()

    return rule


def line_of(result: mfg.Result) -> Linear:
    """A run's table. Its gain is about the crowd's mean."""
    gain, offset = (np.ravel(np.asarray(part)) for part in (result.gain, result.learned.offset))
    mean = result.mean_field.mean[:-1, 0].numpy()
    return Linear(offset + gain * mean, gain, np.ravel(result.variance))
