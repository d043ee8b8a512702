"""The first, rough steps of a long game whose steps are all alike.

One step of a small batch shows too little to steer by. But if neither the time nor the crowd
changes what an action does, then all steps of all rounds are samples of one regression, and that
serves every step. It is only a start: it has no error bars, and each step's own fits follow it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.entropy import Entropy
from mfgtorch.laws import Gaussian, Mapped, bounded, unbounded
from mfgtorch.policies import AutoPolicy, Layout
from mfgtorch.policies.stepwise import outputs_of
from mfgtorch.population import MeanField
from mfgtorch.population.circle import shortest
from mfgtorch.simulation.rounds import Rounds
from mfgtorch.training.observed.reply import Reply
from mfgtorch.values.design import Design, features_of, layer_sizes, layers_for, with_bumps
from mfgtorch.values.fit import Regression

_LONG = 32
_SAMPLES, _SAMPLES_EACH = 2**16, 40  # in all, and for each feature
_PROBES, _PROBES_EACH = 512, 6  # the least, and for each bump
_MOST_FEATURES, _MOST_LAYERS = 1000, (3, 5)  # in one dimension, and in more
_PERIODS = 8  # into which the steps of a batch are divided, to compare them
_ALIKE = 0.02  # the largest share of a variance that the period may explain
_RIDGE, _PENALTY = 1e-5, 1e-5


def may_open(layout: Layout, relaxed: bool) -> bool:
    """Whether the game is long enough to need an opening, and small enough for one."""
    return layout.steps >= _LONG and features_of(layout, relaxed, 0) <= _MOST_FEATURES


class Transitions(NamedTuple):
    """n steps of any paths."""

    x: Tensor
    u: Tensor
    variance: Tensor
    rewards: Tensor
    landed: Tensor
    stays: Tensor
    period: Tensor  # the same for those of one batch at about the same time; the last is apart

    @staticmethod
    def of(batches: list[Rounds], generator: torch.Generator) -> "Transitions":
        """As many from each of the `batches`, in random order within it."""
        parts = []
        for index, data in enumerate(batches):
            steps = torch.arange(len(data.actions), device=data.length.device)
            found = (data.length > steps[:, None]).nonzero()
            some = torch.randperm(len(found), generator=generator)[: _SAMPLES // len(batches)]
            steps, rows = found[some.to(found.device)].T
            gone = data.left[rows] & (data.length[rows] == steps + 1)
            gone &= steps + 1 < len(data.actions)
            period = index * (_PERIODS + 1) + steps * _PERIODS // (len(data.actions) - 1)
            seen = (part[steps, rows] for part in data[:4])
            parts.append((*seen, data.states[steps + 1, rows], ~gone, period))
        return Transitions(*map(torch.cat, zip(*parts, strict=True)))


class Opening:
    """One regression for all steps: of the reward, and of every feature of the next state."""

    def __init__(self, seen: Transitions, layout: Layout) -> None:
        self.seen, self.layout, relaxed = seen, layout, seen.variance.shape[1] > 0
        room = min(_MOST_FEATURES, len(seen.x) / _SAMPLES_EACH)
        self.layers = layers_for(layout, relaxed, _MOST_LAYERS[layout.state_dim > 1], room)
        self.features = features_of(layout, relaxed, self.layers)
        counts = layer_sizes(layout.state_dim, self.layers)
        stride = -(-len(seen.x) // max(_PROBES, _PROBES_EACH * sum(counts)))
        self.points, usual = seen.x[::stride], seen.u.mean(0).expand_as(seen.u)
        self.usual, basis = usual[::stride], with_bumps(self.points, layout.period, counts)
        design = Design.of(basis, self.layers, relaxed, self.points, seen.u[::stride], self.usual)
        actions = design.actions(seen.u, seen.variance, usual)
        features = design.features(design.states(seen.x, usual), actions)
        features[[b.kind == "shape" for b in design.blocks for _ in range(b.size)]] = 0
        gram = features @ features.T
        gram.diagonal().add_(_RIDGE * len(seen.x))
        ahead = basis.features(basis.standard(seen.landed)) * seen.stays[:, None]
        moves = shortest(seen.landed - seen.x, layout.period)
        checked = torch.cat([seen.rewards[:, None], moves], 1)
        moments = torch.cat([features @ checked, features @ ahead], 1)
        weights = torch.cholesky_solve(moments, torch.linalg.cholesky_ex(gram).L)
        own, self._ahead = weights.tensor_split([checked.shape[1]], 1)
        self.design, self._reward, self._spread = design, own[:, :1], checked.var(0)
        self._left = checked - features.T @ own
        self._quadratics = features[: sum(b.size for b in design.blocks if not b.depth)].T.clone()

    @property
    def work(self) -> int:
        """In the units of `Budget`."""
        return (len(self.seen.x) + self.layout.steps * len(self.points)) * (100 + self.features)

    @property
    def alike(self) -> bool:
        """Whether a quadratic for each period explains little more of the rewards and the moves."""
        periods, explained = self.seen.period, torch.zeros_like(self._spread)
        for period in periods.unique():
            own, left = self._quadratics[periods == period], self._left[periods == period]
            fitted = own @ (torch.linalg.pinv(own, 1e-6) @ left)
            explained += fitted.square().sum(0) - min(own.shape) * left.square().mean(0)
        return bool((explained <= _ALIKE * len(periods) * self._spread + 1e-20).all())

    def improve(
        self, policy: AutoPolicy, field: MeanField, entropy: Entropy, delta: float
    ) -> float:
        """Move every step's laws towards the best. Give the relative change of the mean actions."""
        design, box, points = self.design, self.layout.box, self.points
        states, y = design.states(points, self.usual), design.basis.standard(points)
        regression = Regression(design.basis, y, torch.ones_like(y[:, 0]), penalty=_PENALTY)
        value, span = torch.zeros_like(self._ahead[0, :, None]), points.new_zeros(2)
        paid, sums = torch.stack(self.seen.rewards.aminmax()), points.new_zeros(2)
        for step in reversed(range(self.layout.steps)):
            old = Gaussian(*unbounded(policy(step, points, field[step])))
            reply = Reply(design, entropy, delta, box, field[step], old, self.usual, False)
            terms = design.terms((self._reward + self._ahead @ value).T, states)
            best = reply.best(terms).law
            law = bounded(best, box)
            # Each fit overshoots somewhere, and over many steps the best laws would feed on that.
            span += paid + delta * torch.stack(entropy.reward(law, field[step]).aminmax())
            if not self.seen.stays.all():
                span = torch.stack([span[0].clamp_max(0), span[1].clamp_min(0)])
            value = regression.solve(reply.worth(terms, law).clamp(*span).T)
            family = type(best) if isinstance(best, Mapped) else None
            policy.head(step).assign(design.basis, family, regression.solve(outputs_of(best)[0]))
            sums += torch.stack([best.mean - old.mean, best.mean]).square().sum((1, 2, 3))
        return float((sums[0] / (sums[1] + 1e-300)).sqrt())
