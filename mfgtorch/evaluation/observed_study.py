"""The study of a policy in a black box or an environment, from the steps of fresh rounds."""

import math
from functools import cached_property

import torch
from scipy.special import stdtrit
from torch import Tensor

from mfgtorch.evaluation.deviation import REPLICATES, Interval, replicate
from mfgtorch.evaluation.study import Study
from mfgtorch.policies import AutoPolicy, Policy
from mfgtorch.population import MeanField
from mfgtorch.simulation.noise import stream
from mfgtorch.simulation.rounds import GROUPS, Opaque, Rounds
from mfgtorch.simulation.simulator import AllowanceError, Request
from mfgtorch.training.observed.backward import Backward
from mfgtorch.training.observed.budget import FEWEST_PATHS
from mfgtorch.training.observed.reading import Reading
from mfgtorch.training.settings import Settings
from mfgtorch.values.shrinkage import Evidence

_TRANSITIONS, _LAYERS = 2**21, 3  # for a policy whose learner is not known
_FEWEST_ROUNDS = 3
_SLACK = 2.0  # for the fits' errors, beyond their noise
_FAR = 0.3  # a distance from the best response, from which one fit cannot see all the way


class ObservedStudy(Study):
    """It plays about so many `paths`, and fits them with so many `layers`.

    `known` is what the learner has found out about the kinds of features that matter.
    """

    simulator: Opaque

    def __init__(
        self,
        simulator: Opaque,
        policy: Policy,
        settings: Settings,
        seed: int,
        paths: int | None = None,
        layers: int = _LAYERS,
        known: dict[str, float] | None = None,
    ) -> None:
        super().__init__(simulator, policy, settings, seed)
        usual = max(_TRANSITIONS / simulator.cost / simulator.steps, GROUPS * simulator.unit)
        self.paths = round(max(paths or usual, _FEWEST_ROUNDS * simulator.unit, FEWEST_PATHS))
        self.layers, self.known = layers, known or {}

    @cached_property
    def population(self) -> MeanField:
        if self.simulator.interacts:
            return self._rounds.flow(self.policy, self.settings.particles)
        particles = self.affordable(min(self.paths, 2**16), 1 / 4, FEWEST_PATHS // 4)
        return self.simulator.population(self.policy, particles, stream(self.seed, "final"))

    def value(self) -> Interval:
        if not self.simulator.interacts:
            return Interval.of(self._scores(self.policy))
        data, groups = self._rounds, self._rounds.round % GROUPS
        if data.rounds < 2:  # one crowd does not show a crowd's luck
            raise AllowanceError
        paid, values = data.rewards + self._bonus(data), []
        for rows in ((groups == group).nonzero()[:, 0] for group in groups.unique()):
            own = data.rows(rows)
            playing = own.length > torch.arange(len(paid), device=rows.device)[:, None]
            means = paid[:, rows].where(playing, 0.0).sum(1) / playing.sum(1).clamp_min(1)
            values.append(own.alive()[:-1] @ means)
        return Interval.of(torch.stack(values))

    def lower_bound(self) -> Interval:
        """What the fitted best response gains, in a black box. No noise can be shared."""
        return Interval.of(self._scores(self._reply[1]) - self._scores(self.policy))

    def exploitability(self) -> Interval:
        """What each step's law loses against the fitted best one, less what noise alone makes."""
        reading = self._reply[0]
        alive, errors = reading.alive[reading.steps], reading.errors()
        shortfall, luck = alive @ reading.found.shortfall, float(alive @ reading.found.luck)
        found, doubt = float(shortfall[0]), stdtrit(GROUPS - 1, 0.975) * float(shortfall[1:].norm())
        blind = errors.residual > _FAR or errors.unreached > 0.1
        return Interval(
            max(found - luck, found / 4, 0.0),
            max(found - _SLACK * luck - float(doubt), 0.0) / _SLACK,
            math.inf if blind else _SLACK * (max(found, luck) + float(doubt)),
        )

    def residual(self) -> float:
        """The policy's relative distance from its best response, as far as it is surely there."""
        errors = self._reply[0].errors()
        return math.sqrt(max(errors.residual**2 - errors.total(0.0) ** 2, 0.0))

    @cached_property
    def _rounds(self) -> Rounds:
        simulator = self.simulator
        field = None if simulator.interacts else self.population
        room = (simulator.allowance - simulator.total) * (1.0 if simulator.interacts else 0.6)
        count = int(min(math.ceil(self.paths / simulator.unit), room / simulator.unit))
        if count < 1:
            raise AllowanceError
        paths = count * simulator.unit
        return simulator.observe(self.policy, paths, stream(self.seed, "deviation"), field)

    @cached_property
    def _reply(self) -> tuple[Reading, AutoPolicy]:
        data, simulator, best, found = self._rounds, self.simulator, AutoPolicy(), {}
        best.build(self.policy.layout)
        best.to(simulator.device)
        given = (simulator.entropy, simulator.delta, self.layers, Evidence(self.known))
        for reply in Backward(data, self.policy, self.population, *given):
            best.head(reply.step).assign(reply.basis, reply.family, reply.weights)
            found[reply.step] = reply.findings
        if not found or data.size < FEWEST_PATHS // 2:
            raise AllowanceError
        return Reading(found, data.alive()[:-1]), best

    def _scores(self, policy: Policy) -> Tensor:
        field = self.population
        paths = self.affordable(-(-self.paths // (2 * REPLICATES)), 0.3 / REPLICATES, 1)
        request = Request(policy, field, paths, "plain", stream(self.seed, "value"))
        return replicate(self.simulator, request, policy.vector()[None])[:, 0]

    @torch.no_grad()
    def _bonus(self, data: Rounds) -> Tensor:
        """The entropy's part of each step's payoff, [N, n]."""
        crowds, entropy = self.population.crowds[:-1], self.simulator.entropy
        found = [
            entropy.reward(self.policy(step, data.states[step, None], crowd), crowd).expand(
                1, data.size
            )
            for step, crowd in enumerate(crowds)
        ]
        return self.simulator.delta * torch.cat(found)
