"""Operations on action laws of any family."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from mfgtorch.spaces.bounded import Bounded, FreeLaw
from mfgtorch.spaces.categorical import Categorical
from mfgtorch.spaces.gaussian import Gaussian
from mfgtorch.spaces.mapped import Correlated, Mapped
from mfgtorch.spaces.shaped import Shaped

Law = FreeLaw | Bounded | Categorical
Family = type[Mapped] | None  # of a law of the free coordinates; None stands for `Gaussian`
AnyLaw = TypeVar("AnyLaw", FreeLaw, Law)

FAMILIES: tuple[Family, ...] = (None, Shaped, Correlated)  # checkpoints hold the position


def free_law(law: Law) -> FreeLaw:
    """Return the law of the free coordinates behind `law`."""
    return law.free if isinstance(law, Bounded | Categorical) else law


def family_of(law: FreeLaw) -> Family:
    """Return the family that `law_of` needs to rebuild `law`."""
    return type(law) if isinstance(law, Mapped) else None


def outputs_of(law: FreeLaw) -> Tensor:
    """Flatten a law to numbers that can be fitted: means, log standard deviations, its form."""
    parts = [law.mean, 0.5 * law.variance.log().expand_as(law.mean)]
    return torch.cat([*parts, law.form] if isinstance(law, Mapped) else parts, -1)


def law_of(outputs: Tensor, dim: int, family: Family) -> FreeLaw:
    """Rebuild a law of `dim` coordinates from its `outputs_of`."""
    mean, variance = outputs[..., :dim].contiguous(), (2 * outputs[..., dim : 2 * dim]).exp()
    return family(mean, variance, outputs[..., 2 * dim :]) if family else Gaussian(mean, variance)


def with_free_law(law: AnyLaw, free: FreeLaw) -> AnyLaw:
    """Return the law on the space of `law` whose free coordinates have the law `free`."""
    if isinstance(law, Categorical):
        return Categorical.of(free.mean, law.choices)
    return replace(law, free=free) if isinstance(law, Bounded) else free


def restricted(law: Law, allowed: Tensor) -> Law:
    """Keep a law of finite actions to those that are `allowed`. Real actions have no masks."""
    return law.restricted(allowed) if isinstance(law, Categorical) else law


def among(law: AnyLaw, agents: slice | Tensor) -> AnyLaw:
    """Select the laws of some of the agents."""
    parts = [part[..., agents, :] for part in _parameters(law)]
    some = with_free_law(law, type(free_law(law))(*parts))
    return replace(some, space=some.space.among(agents)) if isinstance(some, Bounded) else some


def joined(laws: Sequence[AnyLaw]) -> AnyLaw:
    """Concatenate `laws` of one family along the axis of agents."""
    parts = [torch.cat(same, -2) for same in zip(*map(_parameters, laws), strict=True)]
    return with_free_law(laws[0], type(free_law(laws[0]))(*parts))


def _parameters(law: Law) -> list[Tensor]:
    law = free_law(law)
    parts = [law.mean, law.variance.expand_as(law.mean)]
    return [*parts, law.form.expand(*law.mean.shape[:-1], -1)] if isinstance(law, Mapped) else parts
