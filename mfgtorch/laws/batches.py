"""Laws of any family, taken apart and put together along the axis of agents."""

from collections.abc import Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from mfgtorch.laws.bounded import Bounded, Free, bounded, unbounded
from mfgtorch.laws.mapped import Mapped

Law = Free | Bounded
Some = TypeVar("Some", Free, Law)


def _parts(whole: Law) -> list[Tensor]:
    law = unbounded(whole)
    parts = [law.mean, law.variance.expand_as(law.mean)]
    return [*parts, law.form.expand(*law.mean.shape[:-1], -1)] if isinstance(law, Mapped) else parts


def _like(law: Some, parts: list[Tensor]) -> Some:
    box = law.box if isinstance(law, Bounded) else None
    found: Any = bounded(type(unbounded(law))(*parts), box)
    return found


def among(law: Some, agents: slice | Tensor) -> Some:
    """The laws of some of the agents."""
    return _like(law, [part[..., agents, :] for part in _parts(law)])


def joined(laws: Sequence[Some]) -> Some:
    """The agents of all of `laws`, which are of one family."""
    return _like(laws[0], [torch.cat(parts, -2) for parts in zip(*map(_parts, laws), strict=True)])
