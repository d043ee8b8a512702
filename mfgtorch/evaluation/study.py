"""Simulations that follow training, of a policy and the population that it induces."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

from mfgtorch.bellman import ValueFunction
from mfgtorch.equilibrium import Hints, Limit, Settings
from mfgtorch.errors import DivergenceError, GameError, SettingError
from mfgtorch.evaluation.deviation import REPLICATES, Interval, deviation_gain, replicate
from mfgtorch.evaluation.episode_values import evaluated
from mfgtorch.evaluation.options import Evaluation
from mfgtorch.policies import Policy
from mfgtorch.population import MeanField
from mfgtorch.randomness import stream
from mfgtorch.simulation import AllowanceError, OpaqueSimulator, Request, Simulator
from mfgtorch.solvers.grid.exploitability import Figures
from mfgtorch.solvers.policy_gradient.optimizer import Optimizer
from mfgtorch.solvers.policy_gradient.steps import AdamStep

Measured = TypeVar("Measured")
_POPULATION_ENTRIES, _MOST_PARTICLES = 2**22, 2**16


class Verdict(NamedTuple):
    """A run's error estimate. The `limit` is None if it has converged."""

    error: float | None
    limit: Limit | None


class Deviations(NamedTuple):
    """What one agent can gain: at least, by an estimate, and among so many `players`."""

    bound: Interval | None = None
    estimate: Interval | None = None
    players: Mapping[int, Interval | None] = {}


@dataclass
class Attempts:
    """Runs evaluations. One that cannot be done is noted in `skipped`, and costs no other."""

    skipped: dict[str, str] = field(default_factory=dict)
    cap: str = "max_transitions"  # the setting that limits them

    def __call__(self, name: str, evaluation: Callable[[], Measured]) -> Measured | None:
        try:
            return evaluation()
        except AllowanceError:
            self.skipped[name] = f"{self.cap} leaves no room for it"
        except SettingError as error:
            self.skipped[name] = f"{error.key}={error.value}: {error.args[2]}"
        except (DivergenceError, GameError) as error:
            self.skipped[name] = str(error.args[0])  # in one spelling, whoever runs it
        return None


class Study:
    """Simulates `policy` on noise that training never used, and sees only total rewards.

    Subclasses that can see more check more. Each simulation shrinks to a share of what is left of
    the simulator's allowance.
    """

    def __init__(self, simulator: Simulator, policy: Policy, settings: Settings, seed: int) -> None:
        self.simulator, self.policy, self.settings, self.seed = simulator, policy, settings, seed
        self.usage = usage = simulator.usage
        if settings.max_transitions:
            usage.allowance = min(usage.allowance, settings.max_transitions // simulator.steps)

    @cached_property
    def population(self) -> MeanField:
        """The flow that the policy induces, with more particles where they are cheap."""
        cheap = min(_MOST_PARTICLES, _POPULATION_ENTRIES // self._entries)
        particles = max(self.settings.particles, 1 << max(cheap.bit_length() - 1, 0))
        particles = self.affordable(particles, share=1 / 4, least=256)
        return self.simulator.population(self.policy, particles, stream(self.seed, "final"))

    def checks_by_default(self, attempt: Attempts) -> bool:
        """Tell whether a best response is cheap enough to be found without being asked for."""
        return False

    def check_flow(self, flow: MeanField) -> None:
        """Refuse an answer whose `flow` shows a fault of the game."""

    def exact(self, attempt: Attempts) -> Figures | None:
        """Compute the exploitability and the value on a grid, if the game allows that."""
        return None

    def judge(self, claim: Verdict, belief: MeanField, check: bool) -> Verdict:
        """Revise the solver's `claim`, reached in `belief`. Some need a `check` for that."""
        return claim

    def value(self) -> Interval:
        """Estimate the policy's payoff in its population."""
        paths = self.affordable(max(256, min(2**14, 2**19 // self._entries)), 0.5 / REPLICATES, 8)
        policy = self.policy
        request = Request(policy, self.population, paths, "importance", stream(self.seed, "value"))
        return Interval.of(replicate(self.simulator, request, policy.vector()[None])[:, 0])

    def value_function(self, flow: MeanField) -> ValueFunction:
        """Estimate the policy's value function in `flow`, from the steps of fresh episodes."""
        assert isinstance(self.simulator, OpaqueSimulator)
        paths = self.affordable(
            min(_MOST_PARTICLES, _POPULATION_ENTRIES // 8 // self._entries), 1, 256
        )
        data = self.simulator.observe(self.policy, paths, stream(self.seed, "values"), flow)
        return evaluated(self.simulator, self.policy, flow, data, Hints())

    def gain(self, players: int | None = None) -> Interval:
        """Measure what one agent gains by a deviation: in the continuum, or among `players`."""
        method = self._scaled(Optimizer.black_box())
        return deviation_gain(self.simulator, self.policy, self.population, method, self.seed)

    def deviations(self, wanted: bool, options: Evaluation, attempt: Attempts) -> Deviations:
        """Estimate the exploitability if that is `wanted`, and whatever `options` ask for."""
        bound = attempt("exploitability_lower_bound", self.gain) if wanted else None
        attempt.skipped["class_check"] = "for a black box, converged means the best of its class"
        return Deviations(bound)

    def affordable(self, paths: int, share: float, least: int) -> int:
        """Return `paths`, or a power of two within a `share` of what is left, at least `least`."""
        room = share * (self.usage.allowance - self.usage.total)
        return paths if paths <= room else min(paths, max(least, 1 << int(math.log2(max(room, 1)))))

    @property
    def _entries(self) -> int:
        return self.simulator.steps * self.policy.layout.state_dim

    def _scaled(self, method: Optimizer) -> Optimizer:
        """Use Adam without a temperature, from which natural steps take their scale."""
        return method if self.simulator.entropy.exploring else replace(method, step=AdamStep())
