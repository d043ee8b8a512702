"""From one kind of policy to another."""

from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.policies import AutoPolicy, Policy, Schedule
from mfgtorch.population import MeanField, States
from mfgtorch.population.circle import moments
from mfgtorch.simulation.rounds import GROUPS, Rounds
from mfgtorch.training.observed.backward import members_of
from mfgtorch.training.observed.reading import Reading
from mfgtorch.values.design import layer_sizes, with_bumps
from mfgtorch.values.fit import Regression

_LEAST_SPREAD = 0.1  # of a start's exploration, beside its actions
_STATES_EACH = 100  # for each layer of bumps
_STEPS = 150


@torch.no_grad()
def take_over(policy: AutoPolicy, other: Policy, field: MeanField) -> None:
    """Give `policy` about the means and variances that `other` has in its flow `field`."""
    layout, box = policy.layout, policy.layout.box
    for step, crowd in enumerate(field.crowds[:-1]):
        x = crowd.particles[0, :2048]
        law = other(step, x, crowd)
        mean, sd = law.mean, law.variance.sqrt()
        sd = sd.clamp_min(_LEAST_SPREAD * mean.square().mean(0).sqrt() + 1e-100)
        if box:
            mean = box.held(box.free(mean), 3.0)
            sd = (sd / box.log_slope(mean).exp()).clamp(0.01, 1)
        layers = 0 if other.linear and not layout.period else min(3, len(x) // _STATES_EACH)
        basis = with_bumps(x, layout.period, layer_sizes(layout.state_dim, layers))
        regression = Regression(basis, basis.standard(x), torch.ones_like(x[:, 0]))
        policy.head(step).assign(basis, None, regression.solve(torch.cat([mean, sd.log()], 1)))


class Probes(NamedTuple):
    """The free policy at m members of each step's crowd."""

    x: Tensor  # [N, m, d]
    mean: Tensor  # [N, 1, d], of the crowd
    variance: Tensor
    shares: Tensor  # [N], of the steps
    laws: Tensor  # [N, m, 2k], means and then standard deviations
    noise: Tensor  # [N, G, m, 2k], each group's share of their error

    @staticmethod
    def of(field: MeanField, data: Rounds, free: AutoPolicy, reading: Reading) -> "Probes":
        """The moments come from all the `data`, since a linear policy's offset hangs on them."""
        crowds, found, laws = field.crowds[:-1], [], []
        for step, crowd in enumerate(crowds):
            x = data.states[step, data.length > step]
            found.append(moments(x if len(x) else crowd.particles[0], crowd.period))
            mean, variance = free(step, members_of(crowd), crowd)
            laws.append(torch.cat([mean, variance.sqrt()], -1))
        noise = laws[0].new_zeros(len(crowds), GROUPS, *laws[0].shape)
        noise[reading.steps] = reading.found.noise
        mean, variance = map(torch.stack, zip(*found, strict=True))
        return Probes(
            torch.stack([members_of(crowd) for crowd in crowds]),
            mean,
            variance,
            reading.alive / reading.alive.sum(),
            torch.stack(laws),
            noise,
        )

    def fit(self, policy: Policy, reading: Reading) -> float:
        """Bring `policy` as near as it can come. Give what is left beyond the laws' own noise."""
        vectors = self._nearest(policy, self.laws[:, None])
        policy.load_vector(vectors[0])
        left = reading.relative((self._laws(policy, vectors)[:, 0] - self.laws)[reading.steps])
        noise = reading.relative(reading.found.noise).sum(0)
        return float((left - noise).max().clamp_min(0).sqrt())

    def standard_errors(self, policy: Policy) -> Schedule:
        """Those of the table of `policy`."""
        laws = self.laws[:, None] + torch.cat([torch.zeros_like(self.noise[:, :1]), self.noise], 1)
        if isinstance(policy, AutoPolicy):
            mean, sd = laws.chunk(2, -1)
            gap = policy.layout.gap(self._states(policy), self.x[:, None, None])[:, 0]
            lines = torch.linalg.pinv(torch.cat([gap, torch.ones_like(gap[..., :1])], -1)) @ mean
            table = Schedule(sd.square().mean(2), lines[:, :, :-1].mT, lines[:, :, -1])
        else:
            table = policy.schedule(self._nearest(policy, laws))
        return Schedule._make(
            None if part is None else (part[:, 1:] - part[:, :1]).square().sum(1, True).sqrt()
            for part in table
        )

    def _states(self, policy: Policy) -> States:
        x, mean, variance = (part[:, None, None] for part in self[:3])
        return States(x, mean, variance, policy.layout.period)

    def _laws(self, policy: Policy, vectors: Tensor) -> Tensor:
        states = self._states(policy)
        mean, variance = policy.act(policy.plan(vectors), states.particles, states)
        return torch.cat([mean, variance.abs().sqrt().expand_as(mean)], -1)[:, :, 0]

    @torch.enable_grad()
    def _nearest(self, policy: Policy, laws: Tensor) -> Tensor:
        """The parameters [B, P] that are nearest to each of `laws`, [N, B, m, 2k].

        The distance is the Kullback-Leibler divergence, which is what a law loses beside the best.
        """
        vectors, (mean, sd) = (
            policy.vector().repeat(laws.shape[1], 1).requires_grad_(),
            laws.chunk(2, -1),
        )
        sd, shares = sd.abs(), self.shares.view(-1, 1, 1, 1) / laws.shape[2]
        search = torch.optim.LBFGS(
            [vectors], 1, _STEPS, tolerance_grad=0, tolerance_change=1e-12, history_size=30,
            line_search_fn="strong_wolfe",
        )  # fmt: skip

        def divergence() -> Tensor:
            own, spread = self._laws(policy, vectors).chunk(2, -1)
            ratio = (spread / sd).square()
            loss = (shares * (((own - mean) / sd).square() + ratio - ratio.log() - 1)).sum()
            (vectors.grad,) = torch.autograd.grad(loss, vectors)
            return loss.detach()

        search.step(divergence)
        return vectors.detach()
