"""The errors of a crowd's density, which no best response to that density can show."""

import math

import torch

from mfgtorch.equilibrium import Limit
from mfgtorch.evaluation.study import Verdict
from mfgtorch.model import Model, densities_read
from mfgtorch.population import MIXTURE, MOST_KERNEL_COORDINATES, MeanField, States

_STEPS = 4  # at which the mixture is tested
_KERNELS = Limit(
    "population",
    "crowd.density smooths far too much in more than three coordinates; read crowd.log_density, "
    "or give the bandwidth that the model means",
)
_MIXTURE = Limit("population", "no small mixture fits the crowd's density; raise particles")
# With Silverman's bandwidth, an atom with the share s of the agents adds to the estimated density
# about this many times s of the crowd's usual density.
_PEAK = 10.0


@torch.no_grad()
def pile_at_wall(models: dict[str, Model], flow: MeanField, bar: float) -> Limit | None:
    """Say so, if a game reads the density itself of agents who pile up on a clamp."""
    clamped = [name for name, model in models.items() if model.state_space.confining()]
    read = densities_read(models) if clamped else {}
    for name in (name for name in clamped if None in read[name]):
        share = max(map(_share_on_walls, flow.of(name)))
        if _PEAK * share > bar:
            what = f"{share:.1%} of the agents lie on a wall, where crowd.density is infinite"
            return Limit("population", f'{what}; give it a bandwidth, or let the wall "reflect"')
    return None


def _share_on_walls(crowd: States) -> float:
    assert crowd.walls
    x = crowd.particles
    low, high = (x.new_tensor(ends) for ends in crowd.walls)
    real = x.new_tensor(crowd.counts or 0) == 0
    return float((((x <= low) | (x >= high)) & real).any(-1).double().mean())


@torch.no_grad()
def with_density_error(
    verdict: Verdict, models: dict[str, Model], flow: MeanField, bar: float
) -> Verdict:
    """Add the error of the density's gradient, as if the action were in proportion to that."""
    read = densities_read(models) if models and verdict.error is not None else {}
    wide = [name for name in read if models[name].state_dim > MOST_KERNEL_COORDINATES]
    if any(None in read[name] for name in wide):
        return Verdict(None, verdict.limit or _KERNELS)
    steps = torch.linspace(0, len(flow) - 1, _STEPS).round().long().unique().tolist()
    errors = [
        math.sqrt(sum(flow.of(name)[s].mixture.score_error() ** 2 for s in steps) / len(steps))
        for name in wide
        if MIXTURE in read[name]
    ]
    if not errors or verdict.error is None:
        return verdict
    error = math.hypot(verdict.error, max(errors))
    return Verdict(error, verdict.limit or (_MIXTURE if error > bar else None))
