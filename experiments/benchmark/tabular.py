"""MFGLib's PriorDescent on a tabulated copy of the paper's game."""

import math
from typing import Any

import numpy as np
import torch
from mfglib.alg import PriorDescent
from mfglib.env import Environment
from torch import Tensor

import mfgtorch as mfg
from mfgtorch import theory

_GAME, _ENTROPY = mfg.LinearQuadratic(), mfg.ShannonEntropy()
_DELTA = _GAME.T / _GAME.N
_STATES, _ACTIONS = 121, 61
# How far the states and the actions reach: a first guess, and the best of five tried against
# the known answer.
GRIDS = ((5.0, 5.0), (8.0, 3.0))


def _environment(x: Tensor, u: Tensor) -> Environment:
    """Gaussian steps by quadrature, each node shared between its two nearest states."""
    nodes, weights = map(torch.from_numpy, np.polynomial.hermite_e.hermegauss(7))

    def gap(joint: Tensor) -> Tensor:
        return joint.sum(1) @ x - x

    def transition(env: Environment | None, t: int, joint: Tensor) -> Tensor:
        centre = (x + _GAME.A * gap(joint) * _DELTA)[:, None] + _GAME.B * u * _DELTA
        landing = centre + _GAME.D * u * math.sqrt(_DELTA) * nodes[:, None, None]
        position = ((landing - x[0]) / (x[1] - x[0])).clamp(0, _STATES - 1 - 1e-9)
        left, mass = position.long(), (weights / weights.sum())[:, None, None]
        table = torch.zeros(_STATES, _STATES, _ACTIONS)
        table.scatter_add_(0, left, mass * (1 - position + left))
        return table.scatter_add_(0, left + 1, mass * (position - left))

    def running(gaps: Tensor) -> Tensor:
        return -0.5 * _GAME.Q * _DELTA * gaps[:, None] ** 2

    # MFGLib exponentiates Q / temperature, which overflows unless each state's rewards are
    # centred. Shaping by a potential does that and changes no policy. It is not timed.
    start = torch.exp(-0.5 * (x - _GAME.mean0) ** 2 / _GAME.var0)
    still = start[:, None] / start.sum()
    potentials = [-0.5 * _GAME.Q_bar * gap(still) ** 2]
    for t in reversed(range(_GAME.N)):
        ahead = torch.tensordot(potentials[0], transition(None, t, still), 1)
        potentials.insert(0, (running(gap(still)) + ahead).amax(1))

    def reward(env: Environment, t: int, joint: Tensor) -> Tensor:
        if t == _GAME.N:
            final = -0.5 * _GAME.Q_bar * gap(joint) ** 2 - potentials[t]
            return final[:, None].expand(-1, _ACTIONS)
        ahead = torch.tensordot(potentials[t + 1], transition(env, t, joint), 1)
        return running(gap(joint)) + ahead - potentials[t][:, None]

    return Environment(
        T=_GAME.N,
        S=(_STATES,),
        A=(_ACTIONS,),
        mu0=start / start.sum(),
        r_max=100.0,
        reward_fn=reward,
        transition_fn=transition,
    )


def prior_descent(states: float, actions: float) -> list[dict[str, Any]]:
    """The gain's error and the solve time, as MFGLib stops itself and with hindsight."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)  # MFGLib allocates in the default dtype
    torch.set_flush_denormal(True)  # its tiny probabilities would otherwise slow it down
    try:
        x = _GAME.mean0 + torch.linspace(-states, states, _STATES)
        u = torch.linspace(-actions, actions, _ACTIONS)
        environment = _environment(x, u)
        policies, _, seconds = PriorDescent(eta=_ENTROPY.lambda_se * _DELTA).solve(environment)
    finally:
        torch.set_flush_denormal(False)
        torch.set_default_dtype(before)
    exact = theory.equilibrium(_GAME, _ENTROPY).policy.per_step(_GAME.N)[0][0]
    weighted = environment.mu0 * (_GAME.mean0 - x)  # least squares under the initial law
    gains = [(pi[:-1] @ u @ weighted).mean() / (weighted @ (_GAME.mean0 - x)) for pi in policies]
    errors = [abs(float(gain) / exact - 1) for gain in gains]
    first = next(i for i, error in enumerate(errors) if error <= 1.1 * errors[-1])
    return [
        {
            "method": f"MFGLib, x ± {states:g}, u ± {actions:g}, {label} at iteration {i}",
            "gain error": errors[i],
            "seconds": seconds[i],
        }
        for label, i in (("stopping itself", len(errors) - 1), ("stopped with hindsight", first))
    ]
