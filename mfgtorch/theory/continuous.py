"""Continuous time: the paper's corollary, best responses, and equilibria of the wider family."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from mfgtorch.arrays import Array
from mfgtorch.entropy import Entropy
from mfgtorch.errors import MfgError, SettingError, check_number
from mfgtorch.theory.discrete import Feedback
from mfgtorch.theory.quadratic import Quadratic, check_from_paper, require_quadratic

Curve = float | Callable[[float], float]


@dataclass(frozen=True)
class ContinuousFeedback:
    """The policy N(`gain` (m - x) + `offset`, `variance`): numbers, or functions of time."""

    gain: Curve
    variance: Curve
    offset: Curve = 0.0

    def at(self, t: float) -> tuple[float, float, float]:
        """Return the gain, variance and offset at time `t`."""
        return _at(self.gain, t), _at(self.variance, t), _at(self.offset, t)


@dataclass(frozen=True)
class ContinuousPopulation:
    """A crowd's mean flow. Its state `variance` and `policy` matter only where its actions do."""

    mean: Curve
    variance: Curve = 0.0
    policy: ContinuousFeedback | None = None


@dataclass(frozen=True)
class ContinuousPayoff:
    """A payoff, and the agent's E[X_T] and E[X_T²]."""

    value: float
    final_mean: float
    final_second_moment: float


@dataclass(frozen=True)
class ContinuousBestResponse:
    """The best policy and its payoff. Where the payoff is unbounded, they are None and inf."""

    policy: ContinuousFeedback | None
    value: float


def _at(curve: Curve, t: float) -> float:
    return float(curve(t) if callable(curve) else curve)


def _solve(
    rate: Callable[[float, Array], Sequence[float]],
    span: tuple[float, float],
    start: Sequence[float],
    event: Callable[[float, Array], float] | None = None,
) -> Any:
    solution = solve_ivp(
        rate, span, start, "LSODA", events=event, dense_output=True, rtol=1e-10, atol=1e-12
    )
    if not solution.success:
        raise MfgError(f"the moment equations could not be solved: {solution.message}")
    return solution


def _crowd_policy(
    g: Quadratic, entropy: Entropy, population: ContinuousPopulation
) -> ContinuousFeedback:
    if population.policy is None and (entropy.lambda_ce or g.gamma):
        raise SettingError("population.policy", None, "the crowd's actions matter here; give it")
    return population.policy or ContinuousFeedback(0.0, 1.0)


def continuous_payoff(
    game: object,
    entropy: Entropy,
    policy: ContinuousFeedback,
    population: ContinuousPopulation,
    start: float = 0.0,
) -> ContinuousPayoff:
    """Evaluate the paper's corollary, extended to a varying gain, an offset and cross-entropy."""
    check_from_paper(entropy)
    g = require_quadratic(game)
    check_number("start", start, least=0, most=g.T)
    crowd = _crowd_policy(g, entropy, population)

    def rate(t: float, state: Array) -> list[float]:
        agent_mean, spread, _ = state
        (gain, variance, offset), gap = policy.at(t), _at(population.mean, t) - agent_mean
        crowd_gain, crowd_variance, crowd_action = crowd.at(t)
        action, action_spread = gain * gap + offset, gain**2 * spread + variance
        reward = g.q * (action * gap + gain * spread) + g.gamma * agent_mean * crowd_action
        reward -= 0.5 * g.c * (action**2 + action_spread)
        reward -= 0.5 * (g.Q * (gap**2 + spread) + g.c_x * (agent_mean**2 + spread))
        if entropy.lambda_se:
            check_number("variance", variance, above=0)
            reward += 0.5 * entropy.lambda_se * math.log(2 * math.pi * math.e * variance)
        if entropy.lambda_ce:
            check_number("population.policy.variance", crowd_variance, above=0)
            distance = (action - crowd_action) ** 2 + action_spread
            distance += crowd_gain**2 * _at(population.variance, t)
            surprise = math.log(2 * math.pi * crowd_variance) + distance / crowd_variance
            reward += 0.5 * entropy.lambda_ce * surprise
        widening = g.D**2 * (action**2 + action_spread) + g.s**2 - 2 * (g.A + g.B * gain) * spread
        return [g.A * gap + g.B * action, widening, reward]

    agent_mean, spread, total = _solve(rate, (start, g.T), [g.mean0, g.var0, 0.0]).y[:, -1]
    gap = _at(population.mean, g.T) - agent_mean
    total -= 0.5 * (g.Q_bar * (gap**2 + spread) + g.c_g * (agent_mean**2 + spread))
    return ContinuousPayoff(float(total), float(agent_mean), float(agent_mean**2 + spread))


def continuous_best_response(
    game: object, entropy: Entropy, population: ContinuousPopulation, start: float = 0.0
) -> ContinuousBestResponse:
    """Solve the HJB equation for V = -½ηx² + px, and return the best response to `population`."""
    check_from_paper(entropy)
    g = require_quadratic(game)
    check_number("start", start, least=0, most=g.T)
    crowd = _crowd_policy(g, entropy, population)

    def bonus(t: float) -> float:
        return entropy.lambda_ce / crowd.at(t)[1] if entropy.lambda_ce else 0.0

    def margin(t: float, state: Array) -> float:
        """Zero just before the cost of acting falls to the bonus for differing."""
        return float(g.c + g.D**2 * state[0] - (1 + 1e-4) * bonus(t))

    def act(t: float, state: Array) -> tuple[float, float, float]:
        """The curvature H of the action's cost, and k and u₀ in the best action u₀ - kx."""
        eta, p = state
        curvature = max(g.c + g.D**2 * eta - bonus(t), 1e-5 * bonus(t), 1e-300)
        pull = g.B * p + g.q * _at(population.mean, t) - bonus(t) * crowd.at(t)[2]
        return curvature, (g.q + g.B * eta) / curvature, pull / curvature

    def rate(t: float, state: Array) -> list[float]:
        (eta, p), (curvature, gain, level), mean = state, act(t, state), _at(population.mean, t)
        source = (g.Q - g.A * eta) * mean + g.gamma * crowd.at(t)[2]
        return [
            2 * g.A * eta + curvature * gain**2 - g.Q - g.c_x,
            g.A * p + curvature * gain * level - source,
        ]

    margin.terminal = True  # type: ignore[attr-defined]
    end = np.array([g.Q_bar + g.c_g, g.Q_bar * _at(population.mean, g.T)])
    if margin(g.T, end) <= 0:
        return ContinuousBestResponse(None, math.inf)
    solution = _solve(rate, (g.T, start), list(end), margin if entropy.lambda_ce else None)
    if solution.status == 1:
        return ContinuousBestResponse(None, math.inf)

    def offset(t: float) -> float:
        _, gain, level = act(t, solution.sol(t))
        return level - gain * _at(population.mean, t)

    best = ContinuousFeedback(
        lambda t: act(t, solution.sol(t))[1],
        lambda t: entropy.lambda_se / act(t, solution.sol(t))[0],
        offset,
    )
    return ContinuousBestResponse(
        best, continuous_payoff(g, entropy, best, population, start).value
    )


def riccati_equilibrium(g: Quadratic, entropy: Entropy) -> tuple[Feedback, float]:
    """Return the continuous-time equilibrium at the game's N decision times, and its value."""

    def act(state: Array) -> tuple[float, float, float]:
        """The gain, the variance, and the gain of the population's mean."""
        curvature = g.c + g.D**2 * state[0]
        gain = entropy.ratio * (g.q + g.B * state[0]) / curvature
        return gain, entropy.total / curvature, state[1] / g.c if g.c else 0.0

    def backward(t: float, state: Array) -> list[float]:
        gain, _, mean_gain = act(state)
        return [
            2 * g.A * state[0] + (g.q + g.B * state[0]) * gain - g.Q - g.c_x,
            (state[1] - g.gamma) * mean_gain - g.c_x,
        ]

    def forward(t: float, state: Array) -> list[float]:
        gain, variance, mean_gain = act(etas(t))
        growth = (g.D * gain) ** 2 - 2 * (g.A + g.B * gain)
        return [-mean_gain * state[0], growth * state[1] + g.D**2 * variance + g.s**2]

    etas = _solve(backward, (g.T, 0.0), [g.Q_bar + g.c_g, g.c_g]).sol
    moments = _solve(forward, (0.0, g.T), [g.mean0, g.var0]).sol
    policy = ContinuousFeedback(
        lambda t: act(etas(t))[0],
        lambda t: act(etas(t))[1],
        lambda t: -act(etas(t))[2] * moments(t)[0],
    )
    crowd = ContinuousPopulation(lambda t: moments(t)[0], lambda t: moments(t)[1], policy)
    table = np.array([policy.at(s * g.delta) for s in range(g.N)]).T
    return Feedback(*table), continuous_payoff(g, entropy, policy, crowd).value
