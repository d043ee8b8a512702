"""Laws of any family, taken apart and put together along the axis of agents."""

from collections.abc import Sequence

import torch
from torch import Tensor

from mfgtorch.laws.gaussian import Gaussian
from mfgtorch.laws.mapped import Mapped

Law = Gaussian | Mapped


def _parts(law: Law) -> list[Tensor]:
    parts = [law.mean, law.variance.expand_as(law.mean)]
    return [*parts, law.form.expand(*law.mean.shape[:-1], -1)] if isinstance(law, Mapped) else parts


def among(law: Law, agents: slice | Tensor) -> Law:
    """The laws of some of the agents."""
    return type(law)(*(part[..., agents, :] for part in _parts(law)))


def joined(laws: Sequence[Law]) -> Law:
    """The agents of all of `laws`, which are of one family."""
    return type(laws[0])(*(torch.cat(parts, -2) for parts in zip(*map(_parts, laws), strict=True)))
