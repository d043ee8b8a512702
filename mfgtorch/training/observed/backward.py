"""The best response to the crowd that some observed rounds were in, from the last step back.

Beside each fit goes every group's share of its error, through all the steps. So the noise of the
response is known, with all that it inherits from later values.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.entropy import Entropy
from mfgtorch.laws import Box, Gaussian, Law, Mapped, bounded, unbounded
from mfgtorch.policies import Policy
from mfgtorch.policies.features import Basis
from mfgtorch.policies.stepwise import law_of, outputs_of
from mfgtorch.population import Crowd, MeanField
from mfgtorch.population.circle import shortest
from mfgtorch.simulation.rounds import GROUPS, Rounds
from mfgtorch.training.observed.credit import credited
from mfgtorch.training.observed.reply import Best, Reply
from mfgtorch.training.observed.worth import Steps, Worth, mean_push, worth_of
from mfgtorch.values.design import (
    Design,
    features_of,
    layer_sizes,
    layers_for,
    spread_out,
    with_bumps,
)
from mfgtorch.values.fit import Regression
from mfgtorch.values.shrinkage import Evidence

MEMBERS = 256  # of the crowd, at which errors are measured
_PROBES, _PROBES_EACH = 768, 8  # further states at which laws and values are fitted; for each bump
_PENALTY = 1e-5
_SAMPLES_EACH = 10  # for each feature
_MOST_FEATURES = 400
_WILDEST = (1.5, 0.5)  # errors of a mean and of a deviation, in the old deviations


class Findings(NamedTuple):
    """At `MEMBERS` of one step's crowd. Laws are [..., members, 2k]: means, then deviations."""

    old: Tensor
    best: Tensor
    fitted: Tensor  # the best laws, as the policy's features can hold them
    noise: Tensor  # [G, ...], each group's share of their error
    audit: Tensor  # [1 + G, ...], the bias that an audit finds, and the shares of its error
    finest: Tensor  # what the finest layer of features has moved them by
    lag: Tensor  # [1, 2k], how far the best laws lie beyond their reach, over the whole crowd
    coupling: Tensor  # [members]
    shortfall: Tensor  # [1 + G], of the old laws' worth, and the shares of its error
    luck: Tensor  # how much shortfall the noise alone makes
    value: Tensor
    layers: Tensor  # of bumps, that the step has used


class Response(NamedTuple):
    """One step's best laws, as `weights` of `basis`. `regression` is at the `points`."""

    step: int
    basis: Basis
    family: type[Mapped] | None
    weights: Tensor
    points: Tensor
    regression: Regression
    findings: Findings


@dataclass(frozen=True)
class Backward:
    """`policy` has led to the crowds of `field`. A step may use so many `layers` of bumps."""

    data: Rounds
    policy: Policy
    field: MeanField
    entropy: Entropy
    delta: float
    layers: int
    evidence: Evidence

    @torch.no_grad()
    def __iter__(self) -> Iterator[Response]:
        """A step that too few agents have reached is left out."""
        layout, groups = self.policy.layout, self.data.groups()
        order = groups.argsort(stable=True)
        data, groups = credited(self.data.rows(order), layout.period), groups[order]
        push, push_noise = mean_push(data, groups, layout.period)
        later, ahead = torch.zeros_like(data.remainder), None
        for step in reversed(range(layout.steps)):
            playing = data.length > step
            rows = slice(None) if playing.all() else playing
            x, u, variance, rewards = (part[step, rows] for part in data[:4])
            landed, layers = data.states[step + 1, rows], self._layers(len(x))
            targets = torch.nn.functional.pad(rewards[None], (0, 0, 0, GROUPS))
            if ahead is not None:
                stays = ~(data.left[rows] & (data.length[rows] == step + 1))
                targets += torch.where(stays, _value(*ahead, landed).T, 0.0)
            if layers < 0:
                ahead = _constant(x, targets) if len(x) else None
                continue
            usual, counts = self._law(step, x)[1], layer_sizes(layout.state_dim, layers)
            some, mass = spread_out(x, max(_PROBES, _PROBES_EACH * sum(counts)), layout.period)
            basis = with_bumps(x[some], layout.period, counts)
            design = Design.of(basis, layers, data.relaxed, x[some], u[some], usual[some])
            moves = shortest(landed - x, layout.period).T - push @ u.T
            sizes = groups[rows].bincount(minlength=GROUPS).tolist()
            given = (moves, push_noise, targets, data.remainder[rows], later[rows], sizes)
            worth = worth_of(design, Steps(x, u, variance, usual, *given), self.evidence)
            later[rows] += worth.residual
            points = torch.cat([members_of(self.field[step]), x[some]])
            found, values = self._respond(step, design, worth, points, mass)
            ahead = (basis, values)
            yield found

    def _respond(
        self, step: int, design: Design, worth: Worth, points: Tensor, mass: Tensor
    ) -> tuple[Response, Tensor]:
        """With the weights [size, 1 + G] of the policy's value.

        The `points` are the crowd's members, and then states that stand for its `mass`.
        """
        box, basis, (old, usual) = self.policy.layout.box, design.basis, self._law(step, points)
        free, crowd = Gaussian(*(part[0] for part in unbounded(old))), self.field[step]
        reply = Reply(design, self.entropy, self.delta, box, crowd, free, usual, worth.shaped)
        states, y, dim = design.states(points, usual), basis.standard(points), usual.shape[1]
        best = reply.best(design.terms(worth.choice[:1], states))
        values = reply.worth(design.terms(worth.value, states), old)
        regression = Regression(basis, y, basis.excess(y)[:, 0].pow(-16), penalty=_PENALTY)
        outputs = outputs_of(best.law)
        weights = regression.solve(outputs[0])
        family = type(best.law) if isinstance(best.law, Mapped) else None

        fits = design.terms(
            torch.cat([worth.choice, worth.audit, worth.finest]), states[:, :MEMBERS]
        )
        mine = self._law(step, points[:MEMBERS])[0]
        theirs, fitted = (
            bounded(law_of(own, dim, family), box)
            for own in (outputs[:, :MEMBERS], regression.features[None, :MEMBERS] @ weights)
        )
        laws = [torch.cat([law.mean, law.variance.sqrt()], -1)[0] for law in (mine, theirs, fitted)]
        unit = laws[1][:, dim:].repeat(1, 2) + 1e-300
        most = torch.cat([share * laws[0][:, dim:] for share in _WILDEST], 1) + 1e-300
        # Where next to nothing is known, a law still moves no further than its reach.
        noise, audit, finest = (
            part * (most / part.norm(dim=0)).clamp_max(1)
            for part in best.shift(fits[1:]).split([GROUPS, GROUPS + 1, 1])
        )
        gains = reply.worth(fits[: 1 + GROUPS], theirs) - reply.worth(fits[: 1 + GROUPS], mine)
        # To second order a law's shortfall is the temperature times its divergence from the best.
        slips = (noise / unit).square().sum(0).mean(0)
        findings = Findings(
            old=laws[0],
            best=laws[1],
            fitted=laws[2],
            noise=noise,
            audit=audit,
            finest=finest[0],
            lag=_lag(best, usual, box, mass),
            coupling=best.coupling[:MEMBERS],
            shortfall=gains.mean(1),
            luck=self.delta * self.entropy.lambda_se * (slips.sum() - 0.5 * slips[:dim].sum()),
            value=values[0, :MEMBERS].mean(),
            layers=slips.new_tensor(design.layers),
        )
        found = Response(step, basis, family, weights, points, regression, findings)
        return found, regression.solve(values.T)

    def _law(self, step: int, x: Tensor) -> tuple[Law, Tensor]:
        """The policy's laws [1, n], and the usual actions [n, k]."""
        law, box = self.policy(step, x[None], self.field[step]), self.policy.layout.box
        return law, (box.action(unbounded(law).mean) if box else law.mean)[0]

    def _layers(self, samples: int) -> int:
        """As many of those wanted as the samples can bear, or -1."""
        layout, relaxed = self.policy.layout, self.data.relaxed
        if 3 * features_of(layout, relaxed, 0) > samples:
            return -1
        room = min(samples / _SAMPLES_EACH, _MOST_FEATURES)
        return layers_for(layout, relaxed, self.layers, room)


def _lag(best: Best, usual: Tensor, box: Box | None, mass: Tensor) -> Tensor:
    """A few states whose actions are far off can outweigh all the others."""
    aimed = box.action(best.law.mean[0]) if box else best.law.mean[0]
    beyond = (aimed - usual).abs() * (1 / best.heeded[:, None] - 1)
    middle, own = usual[:MEMBERS].mean(0), aimed[:MEMBERS].square().mean(0).sqrt()
    beyond = torch.minimum(beyond, (usual - middle).abs() + own)[MEMBERS:]
    return torch.nn.functional.pad((mass[None] @ beyond.square()).sqrt(), (0, usual.shape[1]))


def members_of(crowd: Crowd) -> Tensor:
    """`MEMBERS` states of it."""
    places = torch.arange(MEMBERS, device=crowd.mean.device)
    return crowd.particles[0, places * crowd.particles.shape[1] // MEMBERS]


def _value(basis: Basis, weights: Tensor, x: Tensor) -> Tensor:
    """[n, 1 + G]. Beyond twice the range that it was fitted on, it stays level."""
    y = basis.standard(x)
    return basis.combine(y if basis.wrapped else y.clamp(*(2 * basis.box)), weights)


def _constant(x: Tensor, targets: Tensor) -> tuple[Basis, Tensor]:
    basis = Basis.plain(x[0], 1 + x[0].abs(), 0)
    return basis, torch.nn.functional.pad(targets.mean(1)[None], (0, 0, 0, basis.size - 1))
