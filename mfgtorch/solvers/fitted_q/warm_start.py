"""A stationary warm start: the first, rough steps of a long game whose steps are all alike.

One step of a small batch shows too little to steer by. But if neither the time nor the crowd
changes what an action does, then all steps of all episodes are samples of one regression, and that
serves every step. It is only a start: it has no error bars, and each step's own fits follow it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.approximation import Regression, least_squares
from mfgtorch.bellman import Backup, backward_induction
from mfgtorch.entropy import Regulariser
from mfgtorch.policies import AutoPolicy, Layout
from mfgtorch.population import MeanField
from mfgtorch.simulation import Episodes
from mfgtorch.solvers.fitted_q.design import (
    Design,
    Sizes,
    design_size,
    encoded,
    layer_sizes,
    layered_basis,
    layers_for,
)
from mfgtorch.solvers.fitted_q.improvement import Improvement
from mfgtorch.solvers.fitted_q.masks import Masks
from mfgtorch.solvers.fitted_q.tuning import TUNING
from mfgtorch.spaces import Categorical, Gaussian, family_of, free_law, outputs_of

_SAMPLES_EACH = 40  # for each feature
_PROBES, _PROBES_EACH = 512, 6  # the least, and for each radial function
_MOST_LAYERS = (3, 5)  # in one dimension, and in more
_STEADY = 1e-3  # the least variance of a reward or a move, as a share of its mean square
_PERIODS = 8  # into which the steps of a batch are divided, to compare them


def needs_warm_start(layout: Layout, relaxed: bool) -> bool:
    """Tell whether the game is long enough to need this start, and small enough for it."""
    return layout.steps >= TUNING.long and design_size(layout, relaxed, 0) <= TUNING.warm_features


class Transitions(NamedTuple):
    """Single steps, n of them, from any paths."""

    x: Tensor
    u: Tensor
    variance: Tensor
    rewards: Tensor
    landed: Tensor
    stays: Tensor
    period: Tensor  # the same for those of one batch at about the same time; the last is apart

    @staticmethod
    def of(batches: list[Episodes], generator: torch.Generator) -> "Transitions":
        """Draw as many from each of the `batches`, in random order within it."""
        parts = []
        for index, data in enumerate(batches):
            steps = torch.arange(len(data.actions), device=data.length.device)
            played = (data.length > steps[:, None]).nonzero()
            order = torch.randperm(len(played), generator=generator)
            some = order[: TUNING.warm_samples // len(batches)]
            steps, rows = played[some.to(played.device)].T
            gone = data.terminated[rows] & (data.length[rows] == steps + 1)
            gone &= steps + 1 < len(data.actions)
            period = index * (_PERIODS + 1) + steps * _PERIODS // (len(data.actions) - 1)
            seen = (part[steps, rows] for part in data[:4])
            parts.append((*seen, data.states[steps + 1, rows], ~gone, period))
        return Transitions(*map(torch.cat, zip(*parts, strict=True)))


class StationaryFit:
    """One regression for all steps: of the reward, and of every feature of the next state."""

    def __init__(self, seen: Transitions, layout: Layout) -> None:
        seen = seen._replace(u=encoded(layout.action_space, seen.u))
        self.seen, self.layout, relaxed = seen, layout, seen.variance.shape[1] > 0
        room = min(TUNING.warm_features, len(seen.x) / _SAMPLES_EACH)
        self.layers = layers_for(layout, relaxed, _MOST_LAYERS[layout.state_dim > 1], room)
        self.features = design_size(layout, relaxed, self.layers)
        counts = layer_sizes(layout.state_dim, self.layers)
        stride = -(-len(seen.x) // max(_PROBES, _PROBES_EACH * sum(counts)))
        self.points, usual = seen.x[::stride], seen.u.mean(0).expand_as(seen.u)
        self.usual, basis = usual[::stride], layered_basis(self.points, layout.state_space, counts)
        design = Design.of(
            basis, self.layers, Sizes.of(layout, relaxed), self.points, seen.u[::stride], self.usual
        )
        if layout.state_space.all_finite:
            self.points = layout.state_space.modes.points(seen.x.device)
            self.usual = usual[:1].expand(len(self.points), -1)
        actions = design.actions(seen.u, seen.variance, usual)
        features = design.features(design.states(seen.x, usual), actions)
        features[[b.kind == "shape" for b in design.blocks for _ in range(b.size)]] = 0

        ahead = basis.features(basis.standard(seen.landed)) * seen.stays[:, None]
        moves = layout.state_space.difference(seen.landed - seen.x)
        checked = torch.cat([seen.rewards[:, None], moves], 1)
        targets = torch.cat([checked, ahead], 1).T
        weights = least_squares(features, targets, TUNING.penalty * len(seen.x)).T
        observed, self.ahead = weights.tensor_split([checked.shape[1]], 1)
        self.design, self.reward = design, observed[:, :1]
        self._spread = checked.var(0) + _STEADY * checked.square().mean(0)
        self._left = checked - features.T @ observed
        self._quadratics = features[: sum(b.size for b in design.blocks if not b.depth)].T.clone()

    @property
    def work(self) -> int:
        """The cost of this start's step, in the units of `Budget`."""
        return (len(self.seen.x) + self.layout.steps * len(self.points)) * (100 + self.features)

    @property
    def alike(self) -> bool:
        """Whether a quadratic for each period explains little more of the rewards and the moves."""
        periods, explained = self.seen.period, torch.zeros_like(self._spread)
        for period in periods.unique():
            quadratics, left = self._quadratics[periods == period], self._left[periods == period]
            fitted = quadratics @ (torch.linalg.pinv(quadratics, 1e-6) @ left)
            explained += fitted.square().sum(0) - min(quadratics.shape) * left.square().mean(0)
        return bool((explained <= TUNING.alike * len(periods) * self._spread + 1e-20).all())


class StationaryBackup(Backup[Tensor, Tensor]):
    """Improves each step of `policy` under `fit`. A value is its weights [size, 1] on the basis.

    A decision is only the sums of squares of the mean actions' change, and of the new ones.
    """

    def __init__(
        self,
        fit: StationaryFit,
        policy: AutoPolicy,
        field: MeanField,
        entropy: Regulariser,
        delta: float,
    ) -> None:
        self.fit, self.policy, self.field, self.entropy = fit, policy, field, entropy
        self.steps, self.delta, basis = fit.layout.steps, delta, fit.design.basis
        self._states, y = fit.design.states(fit.points, fit.usual), basis.standard(fit.points)
        self._regression = Regression(basis, y, torch.ones_like(y[:, 0]), penalty=TUNING.penalty)
        self._rewards, self._range = torch.stack(fit.seen.rewards.aminmax()), y.new_zeros(2)

    def terminal_value(self) -> Tensor:
        return torch.zeros_like(self.fit.ahead[0, :, None])

    def __call__(self, step: int, next_value: Tensor) -> tuple[Tensor, Tensor]:
        fit, crowd, space = self.fit, self.field[step], self.fit.layout.action_space
        played, masks = self.policy(step, fit.points, crowd), None
        old = Gaussian(*free_law(played))
        if isinstance(played, Categorical) and self.policy.masks:
            # What the observation tells of the masks will do for a start.
            old = Gaussian(played.unmasked_logits, old.variance)
            masks = Masks.of(played.allowed, played.allowed, played.allowed[:0])
        parts = (self.entropy, self.delta, space, crowd, old, fit.usual, False, masks)
        improvement = Improvement(fit.design, *parts)
        terms = fit.design.terms((fit.reward + fit.ahead @ next_value).T, self._states)
        best = improvement.best(terms).law
        law, weights = improvement.law(best), self._regression.solve(outputs_of(best)[0])
        self.policy.head(step).assign(fit.design.basis, family_of(best), weights)
        # Each fit overshoots somewhere, and over many steps the best laws would feed on that.
        bonus = self.delta * torch.stack(
            self.entropy.reward(step * self.delta, law, crowd).aminmax()
        )
        self._range += self._rewards + bonus
        if not fit.seen.stays.all():
            self._range = torch.stack([self._range[0].clamp_max(0), self._range[1].clamp_min(0)])
        value = self._regression.solve(improvement.q_values(terms, law).clamp(*self._range).T)
        if space.choices:
            old, best = played, law  # type: ignore[assignment]
        return torch.stack([best.mean - old.mean, best.mean]).square().sum((1, 2, 3)), value

    def improve(self) -> float:
        """Move every step's laws towards the best. Return the mean actions' relative change."""
        change, size = torch.stack(list(backward_induction(self))).sum(0)
        return float((change / (size + 1e-300)).sqrt())
