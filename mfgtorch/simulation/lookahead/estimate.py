"""Gathers improvements over the steps, in rounds, until they bound the error well enough."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.population import MeanField
from mfgtorch.simulation.batches import Batch, Size, draw_batches
from mfgtorch.simulation.lookahead.feedback import Correctable, Reaction
from mfgtorch.simulation.lookahead.newton import NewtonChange, improve
from mfgtorch.simulation.lookahead.norms import CONFIDENCE, Mean, Norms
from mfgtorch.simulation.lookahead.replicas import ProbeAgents, Replicas
from mfgtorch.simulation.walk import Act, Choice, Party, Track, Walker, flow_of, meets_noise, walk

_STEPS = 12  # from which agents look ahead
_MARGIN = 1.1  # for what Newton's step misses
_PILOT_PAIRS = 4  # of a pilot round, which settles the cases with little noise or a large error
# A thorough estimate takes so many more rounds, unless it is sharp or negligible already.
_THOROUGH_ROUNDS, _SHARP, _NEGLIGIBLE = 2, 1.1, 0.005
_FEEDBACK_PATHS = 2048
# The noise of a frozen crowd would count as the policy's error, so that crowd is a large one.
_FROZEN_PARTICLES, _FROZEN_ENTRIES = 2**15, 2**22


class _Effort(NamedTuple):
    """The probes of one step in one round, and the replicas of each."""

    probes: Size
    groups: int
    pairs: int


# Noise calls for many replicas of few probes. Probes that are their own crowd must be many.
# Groups are few and large, since matching their moments has a bias that falls with their size.
_NOISY = _Effort(Size(1, 40), 2, 64)
_NOISELESS = _Effort(Size(1, 256), 2, 1)
_PLANNED = _Effort(Size(1, 1024), 3, 4)
_COMMON = _Effort(Size(3, 64), 2, 64)


class ErrorEstimate(NamedTuple):
    """One population's relative error."""

    bound: float  # which holds with a confidence of about 97%
    likely: float  # the same at 84%, and without any margin
    value: float  # the best guess
    shape: float  # the part that no normal law can remove
    gain: Mean  # the exploitability, to second order


def worst_of(estimates: Mapping[str, ErrorEstimate]) -> tuple[float, float, float, float]:
    """Return the largest `bound`, `likely`, `value` and `shape` of all populations."""
    bound, likely, value, shape = map(max, zip(*(e[:4] for e in estimates.values()), strict=True))
    return bound, likely, value, shape


class Lookahead:
    """Examines the policies that make the choices `acts`, and whose flow is `flow`."""

    def __init__(
        self,
        walkers: Mapping[str, Walker],
        acts: Mapping[str, Act],
        flow: MeanField,
        planning: bool,
        generator: torch.Generator,
        count: Callable[[int], None],
    ) -> None:
        self.walkers, self.flow, self.planning = walkers, flow, planning
        self.acts, self.generator, self.count = acts, generator, count
        self.model = model = next(iter(walkers.values())).model
        # Where the crowd's future depends on the noise or on the choice, the probes are a crowd.
        self.among_probes = planning or model.common_dim > 0
        chosen = torch.linspace(0, model.steps - 1, min(_STEPS, model.steps)).round().long()
        self.steps: list[int] = chosen.tolist()
        self.nearest: list[int] = (
            (torch.arange(model.steps)[:, None] - chosen).abs().argmin(1).tolist()
        )
        self.found: dict[str, list[NewtonChange]] = {name: [] for name in walkers}
        self.scales = {name: _size_of_actions(flow.of(name)) for name in walkers}

    @torch.no_grad()
    def estimate(
        self, aim: float, bar: float, rounds: int, thorough: bool = False
    ) -> dict[str, ErrorEstimate]:
        """Add up to `rounds` rounds, while noise alone could keep the error from passing.

        It passes if it is likely within `aim`, and bounded by `bar`. The crowd's reaction is only
        measured then, or if the estimate must be `thorough`.
        """
        frozen = None
        first = 0 if self._effort.pairs > _PILOT_PAIRS else 1  # round 0 is the pilot
        for index in range(first, rounds + 1):
            if index == 1:  # the pilot's few replicas would only add noise to later rounds
                self.found = {name: [] for name in self.walkers}
            if not self.among_probes and (frozen is None or index > 1):
                frozen = self._large_flow()
            self._round(frozen, self._effort.pairs if index else _PILOT_PAIRS)
            estimates = {name: self._estimate(name, 0.0) for name in self.walkers}
            bound, likely, value, _ = worst_of(estimates)
            passes, sharp = likely <= aim and bound <= bar, likely <= _SHARP * value
            hopeless = index > 0 and not 2 * value - likely <= min(aim, bar / _MARGIN)
            owed = thorough and index < _THOROUGH_ROUNDS and likely > _NEGLIGIBLE
            undecided = thorough and _MARGIN * value < bar < bound
            if (sharp and not undecided) or ((passes or hopeless) and not owed):
                break
        if not (passes or (thorough and math.isfinite(bound))):
            return estimates
        square = sum(self._norms(name).squares()[0].above() for name in self.walkers)
        return {n: self._estimate(n, self.feedback.excess(n, square)) for n in self.walkers}

    @cached_property
    @torch.no_grad()
    def feedback(self) -> Reaction:
        """The crowd's reaction. It needs one round of `estimate`."""
        teams = {}
        for name, walker in self.walkers.items():
            norms, inverses = self._norms(name), [self.found[name][i].inverse for i in self.nearest]
            sensitivity = norms.average(lambda each: each.sensitivity[None, None])
            unit = norms.units.chunk(2)[0] / sensitivity.sqrt()
            teams[name] = Correctable(walker, self.acts[name], inverses, self.scales[name], unit)
        size = Size(1, max(_FEEDBACK_PATHS, 16 * self.model.state_dim))
        size = Size(128, self._agents(32)) if self.model.common_dim else size
        return Reaction(teams, self._batches(size, 2), self.planning, self.count)

    @cached_property
    def _effort(self) -> _Effort:
        if self.model.common_dim:
            return _COMMON._replace(probes=Size(_COMMON.probes.scenarios, self._agents(64)))
        if not any(map(meets_noise, self._walk(Size(1, 64), self.flow, mirror=True).values())):
            return _NOISELESS._replace(probes=_PLANNED.probes) if self.planning else _NOISELESS
        return _PLANNED if self.planning else _NOISY

    def _agents(self, least: int) -> int:
        return min(max(least, 8 * self.model.state_dim), 2 * least)

    def _batches(self, size: Size, count: int) -> list[Batch]:
        models = {name: walker.model for name, walker in self.walkers.items()}
        return draw_batches(models, size, count, self.generator, white=True)

    def _walk(self, size: Size, flow: MeanField | None, mirror: bool = False) -> dict[str, Track]:
        self.count(size.paths * len(self.walkers))
        (batch,) = self._batches(size, 1)
        parties = {n: Party(walker, self.acts[n], *batch[n]) for n, walker in self.walkers.items()}
        return walk(parties, flow=flow, mirror=mirror, paid=False)

    def _large_flow(self) -> MeanField:
        entries = self.model.steps * sum(w.model.state_dim for w in self.walkers.values())
        particles = min(_FROZEN_PARTICLES, _FROZEN_ENTRIES // entries)
        if particles <= self.flow[0].particles.shape[1]:
            return self.flow
        return flow_of(self._walk(Size(1, particles), None), self.flow.common)

    def _round(self, frozen: MeanField | None, pairs: int) -> None:
        (scenarios, agents), groups, _ = self._effort
        # Each step has probes of its own, so that the steps' errors are independent.
        many = len(self.steps)
        tracks = self._walk(
            Size(1, many * agents) if frozen else Size(many * scenarios, agents), frozen
        )
        for name, walker in self.walkers.items():
            parts = (self.acts[name], frozen, self.planning, self.generator, self.count)
            replicas, track = Replicas(name, walker, *parts), tracks[name]
            for index, step in enumerate(self.steps):
                x, *choice = (
                    each.reshape(many, scenarios, agents, -1)[index]
                    for each in (track.states[step], *track.choices[step])
                )
                crowd = track.crowds[step]
                if not frozen:
                    crowd = walker.crowd(walker.states(step, x), Choice(*choice))
                probes = ProbeAgents(x, Choice(*choice), crowd)
                self.found[name].append(improve(replicas, probes, self.scales[name], groups, pairs))

    def _norms(self, name: str) -> Norms:
        found, exploring = self.found[name], self.walkers[name].entropy.exploring
        rounds = len(found) // len(self.steps)
        shares = [
            self.nearest.count(i) / (rounds * self.model.steps) for i in range(len(self.steps))
        ]
        return Norms(found, shares * rounds, None if exploring else self.scales[name])

    def _estimate(self, name: str, excess: float) -> ErrorEstimate:
        found, walker = self.found[name], self.walkers[name]
        if not all((each.changes.square().sum() + each.shape.sum()).isfinite() for each in found):
            return ErrorEstimate(math.inf, math.inf, math.inf, 0.0, Mean(math.inf, 0.0))
        norms = self._norms(name)
        parts = list(zip(norms.squares(), norms.shapes(), (excess, 0.0), strict=True))
        bound, likely, value = (
            math.sqrt(max(square.above(errors) + shape + more for square, shape, more in parts))
            for errors in (CONFIDENCE, 1.0, 0.0)
        )
        factors = [walker.model.discount_factor**step * self.model.steps for step in self.steps]
        gains = [each.gains * factors[i % len(factors)] for i, each in enumerate(found)]
        shape = math.sqrt(max(norms.shapes()))
        return ErrorEstimate(_MARGIN * bound, likely, value, shape, norms.mean(gains))


def _size_of_actions(flow: MeanField) -> Tensor:
    squares = torch.stack([crowd.actions.square().mean((0, 1)) for crowd in flow.crowds[:-1]])
    size = squares.mean(0).sqrt()
    return torch.where(size > 0, size, 1.0)
