"""The error of a crowd's density in many coordinates, which no best response to it can show."""

import math

import torch

from mfgtorch.equilibrium import Limit
from mfgtorch.evaluation.study import Verdict
from mfgtorch.model import Model, densities_read
from mfgtorch.population import MIXTURE, MOST_KERNEL_COORDINATES, MeanField

_STEPS = 4  # at which the mixture is tested
_KERNELS = Limit(
    "population",
    "crowd.density smooths far too much in more than three coordinates; read crowd.log_density, "
    "or give the bandwidth that the model means",
)
_MIXTURE = Limit("population", "no small mixture fits the crowd's density; raise particles")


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
