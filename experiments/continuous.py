"""Value functions and answers in continuous time, against closed forms."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

import mfgtorch as mfg
from experiments.runs import in_parallel, markdown, parser

_QUIET = mfg.Settings(progress=False)


@dataclass
class Survival(mfg.Game):
    """Walkers earn 1 if they have not touched 0 by the end. Cole and Hopf's transform solves it."""

    sigma: float = 0.7
    T: float = 1.0
    N: int = 10
    state_space = (mfg.Real(0.0, boundary="absorb"),)

    def initial(self, z: Tensor) -> Tensor:
        return 0.4 + 0.6 * torch.special.ndtr(z)

    def drift(self, t: Tensor, x: Tensor, u: Tensor, crowd: mfg.Crowd) -> Tensor:
        return u

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor, crowd: mfg.Crowd) -> float:
        return self.sigma

    def running_reward(self, t: Tensor, x: Tensor, u: Tensor, crowd: mfg.Crowd) -> Tensor:
        return -0.5 * u.square().sum(-1)

    def terminal_reward(self, x: Tensor, crowd: mfg.Crowd) -> float:
        return 1.0

    def exact(self, step: int, x: Tensor) -> tuple[Tensor, Tensor]:
        """The value and the action."""
        width = self.sigma * math.sqrt(2 * self.T * (1 - step / self.N))
        prize = math.expm1(self.sigma**-2)
        total = 1 + prize * torch.erf(x / width)
        slope = prize * 2 / (math.sqrt(math.pi) * width) * (-((x / width) ** 2)).exp()
        return self.sigma**2 * total.log(), self.sigma**2 * slope / total


Exact = Callable[[int, Tensor], tuple[Tensor, Tensor]]


def _paper(entropy: Any) -> tuple[mfg.Game, Any, Exact]:
    game = mfg.LinearQuadratic()
    theorem = mfg.theory.ContinuousEquilibrium(game, entropy)

    def exact(step: int, x: Tensor) -> tuple[Tensor, Tensor]:
        value = theorem.value_function(step * game.T / game.N, x.numpy())
        return torch.as_tensor(value), theorem.gain * (game.mean0 - x)

    return game, entropy, exact


def _circle() -> tuple[mfg.Game, Any, Exact]:
    game, entropy = mfg.CrowdAversion(N=10), mfg.ShannonEntropy(1.0)
    # The density stays put, so the value is the terminal reward plus a constant rate of pay.
    rate = (math.log(float(np.i0(2.0))) + 0.5 * math.log(2 * math.pi)) * game.T

    def exact(step: int, x: Tensor) -> tuple[Tensor, Tensor]:
        angle = 2 * math.pi * x
        return angle.sin() + rate * (1 - step / game.N), 2 * math.pi * angle.cos()

    return game, entropy, exact


GAMES: dict[str, Callable[[], tuple[mfg.Game, Any, Exact]]] = {
    "the paper's": lambda: _paper(mfg.ShannonEntropy(1.0)),
    "the paper's, entropy=ee": lambda: _paper(mfg.EnhancedEntropy(1.0, 0.5)),
    "crowd_aversion": _circle,
    "an absorbing wall": lambda: (Survival(), mfg.NoEntropy(), Survival().exact),
}


def measure(task: tuple[str, str]) -> dict[str, Any]:
    """Solve one game by one solver, and return its row of the table."""
    (game, entropy, exact), start = GAMES[task[0]](), time.process_time()
    result = mfg.solve(game, entropy, settings=_QUIET, solver=task[1], continuous=True)
    seconds, limit, misses, sizes = time.process_time() - start, result.extrapolation, [], []
    for step, crowd in enumerate(result.mean_field.crowds[:-1]):
        x = crowd.particles[0]
        right = torch.cat(exact(step, x), 1)
        found = torch.stack(
            [result.value_function(step, x), result.policy(step, x, crowd).mean[:, 0]], 1
        )
        misses.append(crowd.alive.mean() * (found - right).square().mean(0))
        sizes.append(crowd.alive.mean() * right.square().mean(0))
    value, action = (torch.stack(misses).sum(0) / torch.stack(sizes).sum(0)).sqrt().tolist()
    return {
        "game": task[0],
        "solver": result.solver,
        "finest N": limit and limit.steps[-1],
        "order": limit and limit.order,
        "action": f"{action:.3%}",
        "value function": f"{value:.3%}",
        "estimate": f"{result.error_estimate or math.inf:.3%}",
        "converged": result.converged,
        "seconds": seconds,
    }


if __name__ == "__main__":
    parser(__doc__).parse_args()
    tasks = [(name, solver) for name in GAMES for solver in ("learner", "auto")]
    tasks.remove(("crowd_aversion", "learner"))
    print(markdown(in_parallel(measure, tasks)))
