"""The soft Bellman backup on observed episodes, in the crowd that they were played in.

Beside each fit goes every group's share of its error, through all the steps. So the noise of the
best response is known, with all that it inherits from later values.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.approximation import Basis, Evidence, Regression
from mfgtorch.bellman import Backup
from mfgtorch.entropy import Regulariser, temperature_at
from mfgtorch.equilibrium import FittedLaws
from mfgtorch.policies import Policy
from mfgtorch.population import Crowd, MeanField
from mfgtorch.simulation import GROUPS, Episodes
from mfgtorch.solvers.fitted_q.decomposition import decomposed
from mfgtorch.solvers.fitted_q.design import (
    Design,
    Sizes,
    design_size,
    encoded,
    layer_sizes,
    layered_basis,
    layers_for,
    spread_out,
)
from mfgtorch.solvers.fitted_q.improvement import Improvement
from mfgtorch.solvers.fitted_q.masks import Masks, soft_maximum
from mfgtorch.solvers.fitted_q.q_function import Observations, QFit, fit_q_function, mean_effect
from mfgtorch.solvers.fitted_q.tuning import TUNING
from mfgtorch.spaces import (
    Categorical,
    Gaussian,
    Law,
    among,
    family_of,
    free_law,
    law_of,
    mean_and_sd,
    outputs_of,
    restricted,
)

_WILDEST = (1.5, 0.5)  # errors of a mean and of a deviation, in the old deviations

# The policy's value, as weights [size, 1 + G] of a basis. None stands for 0.
NoisyValue = tuple[Basis, Tensor] | None


class Findings(NamedTuple):
    """One step's laws at its `crowd_members`, as their `mean_and_sd`, and their payoffs."""

    old: Tensor
    best: Tensor
    fitted: Tensor  # the best laws, as the policy's features can hold them
    noise: Tensor  # [G, ...], each group's share of their error
    audit: Tensor  # [1 + G, ...], the bias that a plain regression shows, and its error's shares
    finest: Tensor  # what the finest layer of features has moved them by
    lag: Tensor  # [1, 2k], how far the best laws lie beyond their reach, over the whole crowd
    coupling: Tensor  # [members]
    shortfall: Tensor  # [1 + G], of the old laws' payoff, and the shares of its error
    spurious: Tensor  # how much shortfall the noise alone makes
    value: Tensor
    layers: Tensor  # of radial functions, that the step has used


class QDecision(NamedTuple):
    """One step of the best response."""

    step: int
    laws: FittedLaws
    findings: Findings


@dataclass
class QBackup(Backup[NoisyValue, QDecision | None]):
    """Improves `policy`, which has played `data` in `field`, on up to so many `layers`.

    A step that too few agents have reached has no decision.
    """

    data: Episodes
    policy: Policy
    field: MeanField
    entropy: Regulariser
    delta: float
    layers: int
    evidence: Evidence

    def __post_init__(self) -> None:
        self.steps, self._space = self.policy.layout.steps, self.policy.layout.state_space
        self._groups, order = self.data.groups().sort(stable=True)
        data = decomposed(self.data.rows(order), self._space)
        self.data = data._replace(actions=encoded(self.policy.layout.action_space, data.actions))
        self._effect = mean_effect(self.data, self._groups, self._space)
        self._future = torch.zeros_like(self.data.remainder)  # what later fits have left
        self._by_mask = torch.zeros_like(self._future)  # what its mask adds to a path's next value

    def terminal_value(self) -> NoisyValue:
        return None

    @torch.no_grad()
    def __call__(self, step: int, next_value: NoisyValue) -> tuple[QDecision | None, NoisyValue]:
        data, space, playing = self.data, self._space, self.data.length > step
        rows = slice(None) if playing.all() else playing
        x, u, variance, rewards = (part[step, rows] for part in data[:4])
        landed, layers = data.states[step + 1, rows], self._layers(len(x))
        targets = torch.nn.functional.pad(rewards[None], (0, 0, 0, GROUPS))
        if next_value is not None:
            stays = ~(data.terminated[rows] & (data.length[rows] == step + 1))
            targets += torch.where(stays, _value(*next_value, landed).T, 0.0)
        by_mask = self._by_mask[rows]
        targets[0] += by_mask
        self._by_mask = torch.zeros_like(self._by_mask)
        if layers < 0:
            return None, _constant(x, targets) if len(x) else None

        allowed, crowd = data.allowed(step, rows), self.field[step]
        played = restricted(self.policy(step, x[None], crowd), allowed)
        usual, counts = self._usual(played), layer_sizes(x.shape[1], layers)
        if self._masked:
            targets[0] -= self._offset(played, crowd)
        some, mass = spread_out(x, max(TUNING.probes, TUNING.probes_each * sum(counts)), space)
        basis = layered_basis(x[some], space, counts)
        design = Design.of(
            basis, layers, Sizes.of(self.policy.layout, data.relaxed), x[some], u[some], usual[some]
        )
        moves = space.difference(landed - x).T - self._effect[0] @ u.T
        move_noise = self._effect[1]
        if self._masked:  # as far as the next mask is chance, it is a control variate too
            moves = torch.cat([moves, by_mask[None]])
            move_noise = torch.cat([move_noise, 0 * move_noise[:1]])
        sizes = self._groups[rows].bincount(minlength=GROUPS).tolist()
        parts = (moves, move_noise, targets, data.remainder[rows], self._future[rows], sizes)
        fit = fit_q_function(design, Observations(x, u, variance, usual, *parts), self.evidence)
        self._future[rows] += fit.residual
        probes = x[some]
        if space.all_finite:
            probes = space.modes.points(x.device)
            mass = space.mode_of(x).bincount(minlength=len(probes)).to(x) / len(x)
        points = torch.cat([crowd_members(crowd), probes])
        if not self._masked:
            decision, weights = self._improve(step, design, fit, points, mass, None)
            return decision, (basis, weights)

        masks = self._masks_at(step, points, x, allowed, some)
        decision, weights = self._improve(step, design, fit, points, mass, masks)
        # The fit holds each state's mean over its masks, and each path keeps the rest.
        known = self._temperature(step) * soft_maximum(played).T
        average = Regression(basis, basis.standard(x), torch.ones_like(x[:, 0])).solve(known)
        self._by_mask[rows] = (known - _value(basis, average, x))[:, 0]
        weights[:, :1] += average
        return decision, (basis, weights)

    @property
    def _masked(self) -> bool:
        return self.data.masked or getattr(self.policy, "masks", None) is not None

    def _temperature(self, step: int) -> float:
        return self.delta * temperature_at(self.entropy, step * self.delta)

    def _masks_at(
        self, step: int, points: Tensor, x: Tensor, allowed: Tensor, some: Tensor
    ) -> Masks:
        """Return the masks at `points`, in a step whose paths at `x` had these `allowed`.

        After the crowd's members, the points are `some` of `x`, or else all finite states.
        """
        crowd, space = self.field[step], self._space
        law = self.policy(step, points, crowd)
        assert isinstance(law, Categorical) and crowd.choices
        seen = allowed.expand(-1, law.choices.size)
        probes = seen[some]
        if space.all_finite:
            states = space.mode_of(x)
            probes = law.allowed[TUNING.members :].clone()
            rows, actions = seen.nonzero().T
            probes[states[rows], actions] = True
            seen = seen[(seen != probes[states]).any(1)]  # a table needs no state's own masks
        members = crowd.choices.allowed[0, _member_places(crowd)]
        return Masks.of(torch.cat([members, probes]), law.allowed, seen)

    def _offset(self, law: Law, crowd: Crowd) -> Tensor:
        """Return what masks move the mean Q-value under `law` by, [n]. `masks` derives it."""
        t = crowd.step * self.delta
        bonus = self.entropy.reward(t, law, crowd)
        return self.delta * (temperature_at(self.entropy, t) * soft_maximum(law) - bonus)[0]

    def _improve(
        self,
        step: int,
        design: Design,
        fit: QFit,
        points: Tensor,
        mass: Tensor,
        masks: Masks | None,
    ) -> tuple[QDecision, Tensor]:
        """Improve the laws at `points`: the crowd's members, then states with the `mass`.

        Return the weights of the value too, or under `masks` those of its smooth part.
        """
        space, basis, members = self.policy.layout.action_space, design.basis, TUNING.members
        crowd = self.field[step]
        old = self.policy(step, points[None], crowd)
        free = Gaussian(*(part[0] for part in free_law(old)))
        if masks:
            assert isinstance(old, Categorical)
            free = Gaussian(old.unmasked_logits[0], free.variance)
            old = old.restricted(masks.allowed)
        usual = self._usual(old)
        parts = (self.entropy, self.delta, space, crowd, free, usual, fit.shaped, masks)
        improvement, dim = Improvement(design, *parts), self.policy.layout.action_dim
        states, y = design.states(points, usual), basis.standard(points)
        best = improvement.best(design.terms(fit.action[:1], states))
        values = improvement.q_values(design.terms(fit.value, states), old)
        value = values[0].clone()
        if masks:
            value += self._offset(old, crowd)
            values[0] = value - self._temperature(step) * soft_maximum(old)[0]

        regression = Regression(basis, y, basis.excess(y)[:, 0].pow(-16), penalty=TUNING.penalty)
        outputs, family = outputs_of(best.law), family_of(best.law)
        weights = regression.solve(outputs[0])

        fits = design.terms(torch.cat([fit.action, fit.audit, fit.finest]), states[:, :members])
        played = among(old, slice(members))
        improved, fitted = (
            improvement.law(law_of(numbers, usual.shape[1], family))
            for numbers in (outputs[:, :members], regression.features[None, :members] @ weights)
        )
        laws = [mean_and_sd(law)[0] for law in (played, improved, fitted)]
        if masks:  # errors are relative to the mean, so that must not count forbidden actions
            lowest = masks.lowest(space)[:members]
            laws = [law - torch.cat([lowest, 0 * lowest], 1) for law in laws]
        unit = laws[1][:, dim:].repeat(1, 2) + 1e-300
        most = torch.cat([share * laws[0][:, dim:] for share in _WILDEST], 1) + 1e-300
        # Where next to nothing is known, a law still moves no further than its reach.
        noise, audit, finest = (
            part * (most / part.norm(dim=0)).clamp_max(1)
            for part in best.shift(fits[1:]).split([GROUPS, GROUPS + 1, 1])
        )
        after, before = (
            improvement.q_values(fits[: 1 + GROUPS], law) for law in (improved, played)
        )
        # To second order a law's shortfall is the temperature times its divergence from the best.
        slips = (noise / unit).square().sum(0).mean(0)
        reached, begun = self._usual(improvement.law(best.law)), usual
        if space.choices:
            reached, begun = (probs @ space.choices.points(y.device) for probs in (reached, begun))
        findings = Findings(
            old=laws[0],
            best=laws[1],
            fitted=laws[2],
            noise=noise,
            audit=audit,
            finest=finest[0],
            lag=_lag(reached, best.progress, begun, mass),
            coupling=best.coupling[:members],
            shortfall=(after - before).mean(1),
            spurious=self._temperature(step) * (slips.sum() - 0.5 * slips[:dim].sum()),
            value=value[:members].mean(),
            layers=slips.new_tensor(design.layers),
        )
        decision = QDecision(step, FittedLaws(basis, family, weights, points, regression), findings)
        return decision, regression.solve(values.T)

    def _usual(self, law: Law) -> Tensor:
        """Return the usual actions [n, k] of the laws [1, n], as they are `encoded`."""
        return self.policy.layout.action_space.unregularised(free_law(law).mean)[0]

    def _layers(self, samples: int) -> int:
        """Return as many of the wanted layers as the `samples` can bear, or -1."""
        layout, relaxed = self.policy.layout, self.data.relaxed
        if 3 * design_size(layout, relaxed, 0) > samples:
            return -1
        room = min(samples / TUNING.samples_each, TUNING.most_features)
        return layers_for(layout, relaxed, self.layers, room)


def crowd_members(crowd: Crowd) -> Tensor:
    """Select the states of `crowd` at which errors are measured."""
    return crowd.particles[0, _member_places(crowd)]


def _member_places(crowd: Crowd) -> Tensor:
    places = torch.arange(TUNING.members, device=crowd.mean.device)
    return places * crowd.particles.shape[1] // TUNING.members


def _lag(reached: Tensor, progress: Tensor, usual: Tensor, mass: Tensor) -> Tensor:
    """Estimate how far the best means lie beyond the trust region, in L² over the whole crowd."""
    members, beyond = TUNING.members, (reached - usual).abs() * (1 / progress[:, None] - 1)
    middle, size = usual[:members].mean(0), reached[:members].square().mean(0).sqrt()
    beyond = torch.minimum(beyond, (usual - middle).abs() + size)[members:]
    return torch.nn.functional.pad((mass[None] @ beyond.square()).sqrt(), (0, usual.shape[1]))


def _value(basis: Basis, weights: Tensor, x: Tensor) -> Tensor:
    """Evaluate a value, [n, 1 + G]. Beyond twice the range of its fit, it stays level."""
    y = basis.standard(x)
    return basis.combine(y if basis.wrapped else y.clamp(*(2 * basis.box)), weights)


def _constant(x: Tensor, targets: Tensor) -> NoisyValue:
    basis = Basis.quadratics(x[0], 1 + x[0].abs(), 0)
    return basis, torch.nn.functional.pad(targets.mean(1)[None], (0, 0, 0, basis.size - 1))
