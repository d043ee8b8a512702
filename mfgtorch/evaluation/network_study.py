"""The study of a deep network's policy, which may have more coordinates than any fit can hold."""

import math
from collections.abc import Mapping
from functools import cached_property

import torch
from torch import Tensor

from mfgtorch.bellman import ValueFunction
from mfgtorch.equilibrium import Limit
from mfgtorch.evaluation.deviation import Interval
from mfgtorch.evaluation.game_study import GameStudy
from mfgtorch.evaluation.network_values import fit_values
from mfgtorch.evaluation.study import Verdict
from mfgtorch.population import MeanField
from mfgtorch.randomness import stream
from mfgtorch.simulation import AllowanceError
from mfgtorch.simulation.batches import Batch, Size, draw_batches
from mfgtorch.simulation.lookahead import ErrorEstimate, Lookahead
from mfgtorch.simulation.walk import Act, Party, Track, Walker, act_of, walk, walked_flow

_ROUNDS = 6  # of the lookahead, at most
_REPLICATES, _PATHS = 8, 1024  # of a value
_COMMON_SIZE = Size(32, 128)
_VALUE_ENTRIES = 2**23
_SLACK = 1.5  # on the exploitability, for what is beyond second order
_NOT_FINITE = Limit("population", "the payoff's gradient is not finite on some of the paths")


class NetworkStudy(GameStudy):
    """Judges by looking ahead from single states, on noise that training never used."""

    @cached_property
    def population(self) -> MeanField:
        flow = self.known
        if flow is None:
            size = _COMMON_SIZE if self.model.common_dim else Size(1, self.settings.particles)
            walkers = {self.model.name: Walker(self.model, self.simulator.entropy)}
            flow = walked_flow(walkers, self.policy, self._batch(size, "final"))
        self.simulator.calibrate(self.policy, flow)
        return flow

    @cached_property
    def walkers(self) -> Mapping[str, Walker]:
        walkers = {}
        for name, (simulator, policy) in self.teams.items():
            walkers[name] = Walker(simulator.model, simulator.entropy)
            walkers[name].calibrate(act_of(policy), self.population.of(name))
        return walkers

    @cached_property
    def lookahead(self) -> Lookahead:
        acts = {name: act_of(team.policy) for name, team in self.teams.items()}
        generator, flow = stream(self.seed, "lookahead"), self.population
        return Lookahead(self.walkers, acts, flow, self.planning, generator, self.usage.count)

    @cached_property
    def estimate(self) -> ErrorEstimate:
        bar = self.settings.bar
        return self.lookahead.estimate(bar, bar, _ROUNDS, thorough=True)[self.model.name]

    def judge(self, claim: Verdict, belief: MeanField, check: bool) -> Verdict:
        if self.certificate:  # a grid has no noise, and its best response is a global one
            error, limit = super().judge(Verdict(0.0, None), belief, check)
            return Verdict(error, limit and (claim.limit or limit))
        try:
            error = self.estimate.bound
        except AllowanceError:
            remedy = "raise max_transitions, which left no room to check the answer"
            return Verdict(None, claim.limit or Limit("budget", remedy))
        if not math.isfinite(error):
            return Verdict(None, _NOT_FINITE)
        if error <= self.settings.bar:
            return Verdict(error, None)
        return Verdict(error, claim.limit or Limit("noise", "set outer_iterations, to train on"))

    def value(self) -> Interval:
        return Interval.of(self._payoffs(act_of(self.policy)))

    def value_function(self, flow: MeanField) -> ValueFunction:
        if self.certificate and self.certificate.values:
            return self.certificate.values
        paths = _VALUE_ENTRIES // (self.model.steps * (16 + self.model.state_dim))
        paths, agents = min(max(paths, _PATHS), 16 * _PATHS), _COMMON_SIZE.agents
        size = Size(paths // agents, agents) if self.model.common_dim else Size(1, paths)
        track = self._walk(act_of(self.policy), self._batch(size, "values"), flow)
        return fit_values(self.model, self.policy.layout, track, stream(self.seed, "fit"))

    def gain(self, players: int | None = None, fitted: bool = False) -> Interval:
        if players is not None or (self.certificate and not fitted):
            return super().gain(players)
        if not math.isfinite(self.estimate.bound):
            return Interval(0.0, 0.0, math.inf)
        # Under common noise one agent deviates among others who do not, so their flow is frozen.
        deviation, flow = self.lookahead.feedback.deviation(self.model.name), self.population
        gains = self._payoffs(deviation, flow) - self._payoffs(act_of(self.policy), flow)
        return Interval.of(gains)

    def exploitability(self, bound: Interval | None, fitted: bool = False) -> Interval:
        if self.certificate and not fitted:
            return super().exploitability(bound)
        gain, least = self._as_a_player.gain, max(bound.low, 0.0) if bound else 0.0
        return Interval(max(gain.value, least), least, max(_SLACK * gain.above(), least))

    @cached_property
    def _as_a_player(self) -> ErrorEstimate:
        """The estimate for an agent who does not mind the others, as a planner does."""
        if not self.planning:
            return self.estimate
        acts, generator = {"": act_of(self.policy)}, stream(self.seed, "selfish")
        parts = (self.population, False, generator, self.usage.count)
        return Lookahead(self.walkers, acts, *parts).estimate(0.0, 0.0, 1)[""]

    def _batch(self, size: Size, *labels: str | int) -> Batch:
        self.usage.count(size.paths)
        models = {self.model.name: self.model}
        return draw_batches(models, size, 1, stream(self.seed, *labels), white=True)[0]

    @torch.no_grad()
    def _walk(self, act: Act, batch: Batch, flow: MeanField, frozen: bool = False) -> Track:
        """Walk in `flow`. Unless that is `frozen`, common noise makes a crowd of its own."""
        name, (start, shocks) = self.model.name, batch[self.model.name]
        shocks = shocks.meeting(flow.common) if frozen else shocks
        others = None if self.model.common_dim and not frozen else flow
        return walk({name: Party(self.walkers[name], act, start, shocks)}, flow=others)[name]

    def _payoffs(self, act: Act, flow: MeanField | None = None) -> Tensor:
        """Return independent estimates of the payoff, in a frozen `flow` if one is given."""
        size = _COMMON_SIZE if self.model.common_dim else Size(1, _PATHS)
        if flow is not None:
            size = Size(scenarios := len(flow[0].mean), max(2, _PATHS // scenarios))
        parts = []
        for index in range(_REPLICATES):  # batches of one pool would share their noise
            batch = self._batch(size, "value", index)
            track = self._walk(act, batch, flow or self.population, flow is not None)
            parts.append(track.payoff.mean())
        return torch.stack(parts)
