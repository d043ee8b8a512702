"""Exact recursions for the Euler-discretised game, which is the one that the solvers play.

All figures are for one coordinate. `sampled` selects `actions=sampled`. The recursions run in
y = m - x, so a large mean costs no precision.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mfgtorch.arrays import Array
from mfgtorch.entropy import Entropy
from mfgtorch.errors import SettingError
from mfgtorch.theory.quadratic import Quadratic, check_from_paper, require_quadratic


@dataclass(frozen=True)
class Feedback:
    """The policy N(`gain` (m - x) + `offset`, `variance`): numbers, or one for each step."""

    gain: ArrayLike
    variance: ArrayLike
    offset: ArrayLike = 0.0

    def per_step(self, steps: int) -> tuple[Array, Array, Array]:
        """Return the gain, variance and offset as arrays [N]."""
        return (
            _flow("gain", self.gain, steps),
            _flow("variance", self.variance, steps, least=0),
            _flow("offset", self.offset, steps),
        )


@dataclass(frozen=True)
class Population:
    """A crowd that plays `policy`, with the state `mean` and `variance` at steps 0 … N.

    Its flow need not be the one that the policy induces.
    """

    mean: ArrayLike
    variance: ArrayLike
    policy: Feedback


@dataclass(frozen=True)
class BestResponse:
    """The best policy and its payoff. Where the payoff is unbounded, they are None and inf."""

    policy: Feedback | None
    value: float


@dataclass(frozen=True)
class Equilibrium:
    """A Nash equilibrium and its game value."""

    policy: Feedback
    population: Population
    value: float


def _flow(name: str, values: ArrayLike, length: int, least: float = -math.inf) -> Array:
    array = np.asarray(values, dtype=float)
    if array.shape not in ((), (length,)):
        raise SettingError(name, array.tolist(), f"give one number or {length} of them")
    if array.min() < least:
        raise SettingError(name, array.tolist(), f"give numbers of at least {least:g}")
    return array if array.ndim else np.full(length, array)


def _gap_moments(g: Quadratic, policy: Feedback, mean: Array, sampled: bool) -> tuple[Array, Array]:
    """Return the mean and variance of y = m - X at steps 0 … N, under `policy`."""
    gain, variance, offset = policy.per_step(g.N)
    push, noise = g.B * g.delta, g.D**2 * g.delta
    centre, spread = np.full(g.N + 1, mean[0] - g.mean0), np.full(g.N + 1, float(g.var0))
    for s in range(g.N):
        keep, action = 1 - g.A * g.delta - push * gain[s], gain[s] * centre[s] + offset[s]
        centre[s + 1] = keep * centre[s] - push * offset[s] + mean[s + 1] - mean[s]
        spread[s + 1] = (
            keep**2 * spread[s]
            + noise * (action**2 + gain[s] ** 2 * spread[s] + variance[s])
            + g.s**2 * g.delta
            + sampled * push**2 * variance[s]
        )
    return centre, spread


def induced_population(game: object, policy: Feedback, *, sampled: bool = False) -> Population:
    """Return the population in which every agent plays `policy` against its own mean."""
    g = require_quadratic(game)
    mean = g.mean0 + g.B * g.delta * np.append(0, policy.per_step(g.N)[2].cumsum())
    return Population(mean, _gap_moments(g, policy, mean, sampled)[1], policy)


def _crowd_actions(g: Quadratic, entropy: Entropy, population: Population) -> tuple[Array, ...]:
    """Return the crowd's mean action, the variance of its mean actions, and its exploration."""
    gain, variance, offset = population.policy.per_step(g.N)
    if entropy.lambda_ce and not variance.all():
        raise SettingError("variance", 0, "cross-entropy needs a population that explores")
    return offset, gain**2 * _flow("variance", population.variance, g.N + 1, 0)[:-1], variance


def payoff(
    game: object,
    entropy: Entropy,
    policy: Feedback,
    population: Population,
    *,
    sampled: bool = False,
) -> float:
    """Return J(π | μ, α), the expected reward of one agent that plays `policy` in `population`."""
    check_from_paper(entropy)
    g = require_quadratic(game)
    gain, variance, offset = policy.per_step(g.N)
    mean = _flow("mean", population.mean, g.N + 1)
    crowd_action, crowd_spread, crowd_variance = _crowd_actions(g, entropy, population)
    centre, spread = _gap_moments(g, policy, mean, sampled)
    gap2, state2 = centre**2 + spread, (mean - centre) ** 2 + spread
    action, action_spread = gain * centre[:-1] + offset, gain**2 * spread[:-1] + variance
    running = (
        g.q * (gain * gap2[:-1] + offset * centre[:-1])
        + g.gamma * (mean - centre)[:-1] * crowd_action
        - 0.5 * (g.c * (action**2 + action_spread) + g.Q * gap2[:-1] + g.c_x * state2[:-1])
    )
    if entropy.lambda_se:
        with np.errstate(divide="ignore"):
            running = running + 0.5 * entropy.lambda_se * np.log(2 * math.pi * math.e * variance)
    if entropy.lambda_ce:
        distance = (action - crowd_action) ** 2 + action_spread + crowd_spread
        surprise = np.log(2 * math.pi * crowd_variance) + distance / crowd_variance
        running = running + 0.5 * entropy.lambda_ce * surprise
    return float(g.delta * running.sum() - 0.5 * (g.Q_bar * gap2[-1] + g.c_g * state2[-1]))


def _backward(
    g: Quadratic, entropy: Entropy, population: Population, sampled: bool
) -> tuple[Feedback, Array, Array] | None:
    """Dynamic programming on V = -½ηy² + py + const; None if the reward is unbounded.

    It returns the best policy, and each step's curvature in the mean action and in exploration.
    """
    mean = _flow("mean", population.mean, g.N + 1)
    crowd_action, _, crowd_variance = _crowd_actions(g, entropy, population)
    delta, push, keep = g.delta, g.B * g.delta, 1 - g.A * g.delta
    gain, offset, on_mean, on_variance = np.empty((4, g.N))
    eta, p = g.Q_bar + g.c_g, g.c_g * mean[-1]
    for s in reversed(range(g.N)):
        bonus = entropy.lambda_ce / crowd_variance[s] if entropy.lambda_ce else 0.0
        shared = delta * (g.c - bonus + eta * g.D**2)
        on_mean[s], on_variance[s] = shared + eta * push**2, shared + sampled * eta * push**2
        if on_variance[s] <= 0:
            return None
        slope = p - eta * (mean[s + 1] - mean[s])
        gain[s] = (delta * g.q + eta * keep * push) / on_mean[s]
        offset[s] = -(delta * bonus * crowd_action[s] + push * slope) / on_mean[s]
        eta = delta * (g.Q + g.c_x) + eta * keep**2 - on_mean[s] * gain[s] ** 2
        p = delta * (g.c_x * mean[s] - g.gamma * crowd_action[s]) + keep * slope
        p += on_mean[s] * gain[s] * offset[s]
    return Feedback(gain, delta * entropy.lambda_se / on_variance, offset), on_mean, on_variance


def best_response(
    game: object, entropy: Entropy, population: Population, *, sampled: bool = False
) -> BestResponse:
    """Return the best of all policies against `population`.

    It is unbounded if, at some step, the bonus λ_CE/L for differing outweighs the cost D²η.
    """
    check_from_paper(entropy)
    response = _backward(require_quadratic(game), entropy, population, sampled)
    if response is None:
        return BestResponse(None, math.inf)
    best = response[0]
    return BestResponse(best, payoff(game, entropy, best, population, sampled=sampled))


def exploitability(
    game: object, entropy: Entropy, policy: Feedback, *, sampled: bool = False
) -> float:
    """Return what the best deviation gains in the population that `policy` induces; may be inf.

    It is summed from each step's regret, so it stays accurate when it is tiny.
    """
    check_from_paper(entropy)
    g = require_quadratic(game)
    population = induced_population(g, policy, sampled=sampled)
    response = _backward(g, entropy, population, sampled)
    if response is None:
        return math.inf
    best, on_mean, on_variance = response
    gain, variance, offset = policy.per_step(g.N)
    best_gain, best_variance, best_offset = best.per_step(g.N)
    spread = np.asarray(population.variance)[:-1]
    regret = on_mean * ((gain - best_gain) ** 2 * spread + (offset - best_offset) ** 2)
    if entropy.lambda_se:
        excess = variance / best_variance - 1
        with np.errstate(divide="ignore"):
            regret += g.delta * entropy.lambda_se * np.maximum(excess - np.log1p(excess), 0)
    else:
        regret += on_variance * variance
    return float(0.5 * regret.sum())


def equilibrium(game: object, entropy: Entropy, *, sampled: bool = False) -> Equilibrium:
    """Return the Nash equilibrium of the N-step game."""
    check_from_paper(entropy)
    g = require_quadratic(game)
    delta, push, keep = g.delta, g.B * g.delta, 1 - g.A * g.delta
    gain, variance, mean_gain = np.empty((3, g.N))
    eta, mean_eta = g.Q_bar + g.c_g, g.c_g  # for an agent's gap, and for the population's mean
    for s in reversed(range(g.N)):
        on_variance = delta * (g.c + eta * g.D**2) + sampled * eta * push**2
        if on_variance <= 0:
            raise SettingError("model", "Q = 0, Aδ = 1", "exploration is free; change N, A or Q")
        on_mean = on_variance / entropy.ratio + (not sampled) * eta * push**2
        variance[s] = delta * entropy.total / on_variance
        gain[s] = (delta * g.q + eta * keep * push) / on_mean
        eta = delta * (g.Q + g.c_x) + eta * keep**2 - on_mean * gain[s] ** 2
        mean_gain[s] = mean_eta / (g.c + mean_eta * delta) if mean_eta else 0.0
        mean_eta += delta * (g.c_x + (g.gamma - mean_eta) * mean_gain[s])
    mean = g.mean0 * np.append(1, (1 - delta * mean_gain).cumprod())
    policy = Feedback(gain, variance, -mean_gain * mean[:-1])
    population = induced_population(g, policy, sampled=sampled)
    return Equilibrium(policy, population, payoff(g, entropy, policy, population, sampled=sampled))
