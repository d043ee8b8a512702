"""A crowd that records the game's readings of it which are linear in the population's law.

Autograd gives a payoff's slope by each reading. One more agent's effect on it is then exact.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mfgtorch.arrays import unrepeated
from mfgtorch.errors import CrowdError
from mfgtorch.inputs import as_numbers
from mfgtorch.model import NO_QUANTILES
from mfgtorch.population import Crowd, PairFunction, pair_values

READINGS = ("density", "average", "action_average", "pairwise")


class Reading(NamedTuple):
    """One call of a crowd's `method`. The game got its `value` [..., C, m, j] plus the `leaf`.

    `influence` maps slopes by the value to the effect [C, n] of an agent at x, or at (x, u).
    """

    method: str
    value: Tensor
    leaf: Tensor
    influence: Callable[[Tensor], Callable[..., Tensor]]


@dataclass(frozen=True)
class TapedCrowd(Crowd):
    """Reads `source`, scaled by any `gains`, and notes that on `tape`. Its `actors` may differ."""

    source: Crowd = field(kw_only=True, repr=False)
    actors: Crowd | None = field(default=None, kw_only=True, repr=False)
    gains: Mapping[str, float] = field(default_factory=dict, kw_only=True)
    tape: list[Reading] = field(default_factory=list, kw_only=True)

    @staticmethod
    def like(crowd: Crowd, **changes: Any) -> "TapedCrowd":
        members = {f.name: getattr(crowd, f.name) for f in fields(Crowd) if f.init}
        return TapedCrowd(**members | changes, source=crowd)

    def density(self, x: Tensor, bandwidth: float | None = None) -> Tensor:
        once = unrepeated(x, 3)

        def influence(slopes: Tensor) -> Callable[[Tensor], Tensor]:
            both = torch.cat([once.detach().expand(*slopes.shape[:-1], -1), slopes], -1)
            both = both[(None,) * (4 - both.ndim)].movedim(-3, 0).flatten(1, -2)
            return self.source.smoothed(both[..., :-1], both[..., -1:], bandwidth)

        density = self._read("density", self.source.density(once, bandwidth)[..., None], influence)
        return _repeated(density, x, once)[..., 0].contiguous()

    def log_density(self, x: Tensor) -> Tensor:
        if not self.needs_mixture:
            return self.density(x).log()
        raise CrowdError(
            "reads crowd.log_density in more than three coordinates, where only a network can "
            "plan with it; use policy=neural"
        )

    def average(self, f: Callable[[Tensor], Tensor]) -> Tensor:
        return self._read("average", self.source.average(f), lambda s: _weighted(f, s))

    def quantile(self, levels: Any) -> Tensor:
        raise CrowdError(f"reads crowd.quantile; {NO_QUANTILES}")

    def lorenz(self, levels: Any) -> Tensor:
        """Read the curve through averages, whose influence is known.

        The lowest share p holds p q + E min(x - q, 0). At the quantile q that is stationary in q,
        so q counts as a constant.
        """
        q = Crowd.quantile(self.source, levels).detach()
        p = as_numbers("levels", levels).to(q).reshape(-1, 1)
        curve = self.source.lorenz(levels)
        defined = ~curve.isnan()

        def shortfalls(x: Tensor) -> Tensor:
            return (x[..., None, :] - q[:, None]).clamp_max(0).flatten(-2)

        def by_averages(crowd: Crowd) -> Tensor:
            held = p * q + crowd.average(shortfalls).reshape(q.shape)
            return held / crowd.average(lambda x: x).where(defined, 1.0)

        return curve + (by_averages(self) - by_averages(self.source))

    def action_average(self, f: PairFunction) -> Tensor:
        if self.actors is not None:
            return self.actors.action_average(f)
        return self._read(
            "action_average", self.source.action_average(f), lambda s: _weighted(f, s)
        )

    def pairwise(self, f: PairFunction, x: Tensor) -> Tensor:
        once = unrepeated(x, 3)

        def influence(slopes: Tensor) -> Callable[[Tensor], Tensor]:
            def effect(y: Tensor) -> Tensor:
                terms = (slopes * values for values in pair_values(f, once.detach(), y))
                return torch.cat([t.movedim(-3, 1).flatten(2).sum(2) for t in terms]).T

            return effect

        return _repeated(self._read("pairwise", self.source.pairwise(f, once), influence), x, once)

    def _read(self, method: str, value: Tensor, influence: Any) -> Tensor:
        value = self.gains.get(method, 1.0) * value
        if not torch.is_grad_enabled():
            return value
        leaf = torch.zeros_like(value).requires_grad_()
        self.tape.append(Reading(method, value.detach(), leaf, influence))
        return value + leaf


def _weighted(f: Callable[..., Tensor], slopes: Tensor) -> Callable[..., Tensor]:
    return lambda *agent: (slopes * f(*agent)).sum(-1)


def _repeated(values: Tensor, x: Tensor, once: Tensor) -> Tensor:
    return values if once is x else values.expand(len(x), *values.shape[1:])
