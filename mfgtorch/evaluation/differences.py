"""The one measure of how far a policy is from another: relative errors in L² over a crowd."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.laws import Law
from mfgtorch.policies import Policy
from mfgtorch.population import Crowd, MeanField

_PROBES = 4096


class Difference(NamedTuple):
    """Of the mean actions, and of their standard deviations, over all steps."""

    action: float
    deviation: float

    @staticmethod
    def of(pairs: Iterable[tuple[Law, Law]], field: MeanField) -> "Difference":
        """Between laws and the right ones, one pair for each step of `field`.

        A step counts by the agents who are left. An action of 0 counts as a tenth of its spread.
        """
        sums = []
        for law, right in pairs:
            mine, sd = law.variance.sqrt(), right.variance.sqrt().expand_as(right.mean)
            parts = [law.mean - right.mean, right.mean, mine - sd, sd]
            sums.append(torch.stack(parts).square().flatten(1, -2).nanmean(1))
        wrong, size, spread_wrong, spread = torch.tensordot(
            field.alive[:-1].to(sums[0]), torch.stack(sums), 1
        )
        action = (wrong / (size + 0.01 * spread)).mean()
        return Difference(math.sqrt(action), math.sqrt((spread_wrong / spread).mean()))

    def worst(self, exploring: bool) -> float:
        """The larger. Without entropy the right deviation is 0, and it does not count."""
        return max(self.action, self.deviation) if exploring else self.action


def members(crowd: Crowd) -> Tensor:
    """Enough of the particles to measure a difference on."""
    return crowd.particles[:, : max(4, _PROBES // len(crowd.particles))]


@torch.no_grad()
def laws_over(policy: Policy, field: MeanField) -> Iterator[Law]:
    """The laws at the `members` of each crowd of `field`."""
    for step, crowd in enumerate(field.crowds[:-1]):
        yield policy(step, members(crowd), crowd)
