"""A quadrature over one step of the common noise, which moves the agent and the crowd alike."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.model import Model, shock
from mfgtorch.population import Crowd, MeanField, States, summary_of
from mfgtorch.spaces import Law, average, cubature


class Shocks(NamedTuple):
    """J draws of the common noise, and where each would take the crowd."""

    draws: Tensor  # [J, 1, 1, c]
    weights: Tensor  # [J]
    summaries: Tensor  # [J, C, 1, S]
    in_hamiltonian: bool  # whether σ⁰ is among the integrands, and so needs a costate

    @staticmethod
    def of(
        model: Model,
        step: int,
        field: MeanField,
        nodes: int,
        law: Law | None,
        landed: Tensor | None,
    ) -> "Shocks":
        """Build it for particles that play `law`, and have `landed` before any walls."""
        crowd, ahead, t, dynamics = field[step], field[step + 1], model.times[step], model.dynamics
        draws, weights = (part.to(crowd.mean) for part in cubature(model.common_dim, nodes))
        draws, x = draws[:, None, None], crowd.particles
        scale = dynamics.integrate(t, x, law, crowd, False).common if law else None
        scale = dynamics.common(t, x, None, crowd) if scale is None else scale
        moves = math.sqrt(model.delta) * shock(scale, draws - field.common[step])
        if landed is None:
            mean = ahead.mean + moves.mean(-2, keepdim=True)
            moved = summary_of(States(ahead.particles + moves, mean, ahead.variance, crowd.period))
        else:
            before, after = (_survivors(model, x, crowd) for x in (landed, landed + moves))
            moved = summary_of(ahead) + (after - before).nan_to_num(0)
        return Shocks(draws, weights, moved, dynamics.controlled)


def _survivors(model: Model, landed: Tensor, crowd: Crowd) -> Tensor:
    """Summarise the agents who stay in the game after landing there. It is NaN if none do."""
    x, gone, *_ = model.transition.arrive(model.times[crowd.step], landed, crowd, paid=False)
    shares = torch.ones_like(x[..., :1]) if gone is None else (~gone[..., None]).to(x)
    return average(crowd.space.embed(x), shares / shares.sum(-2, keepdim=True))
