"""Algorithm 1, "Mean Field Policy Gradient with Exploration". Comments give its line numbers.

One epoch is one outer iteration (line 2) and one batch is one inner step (line 4). Line 12 is
`MeanFieldUpdate`, in `learner.py`.
"""

import copy
import math
from dataclasses import replace
from typing import Any

import torch

from mfgtorch.entropy import ShannonEntropy
from mfgtorch.errors import SettingError
from mfgtorch.policies import Policy, Schedule
from mfgtorch.population import MeanField
from mfgtorch.simulation.noise import stream
from mfgtorch.training.ascent import Ascent
from mfgtorch.training.history import History, Sample
from mfgtorch.training.learner import Learner, Limit, WarmStart
from mfgtorch.training.precision import assess, error_parts, standard_errors
from mfgtorch.training.settings import DEFAULT_TOLERANCE, TRAINING_SHARE, Settings
from mfgtorch.training.stopping import LARGEST_GAP, reached
from mfgtorch.training.warm_up import WarmUp

_FEWEST_ITERATIONS, _FEWEST_STEPS = 12, 24  # before the error estimate may end a run
_CHEAP_TRANSITIONS, _CHEAP_STEPS = 4 * 10**7, 64  # effort that a default run spends in any case


class GradientLearner(Learner):
    """The representative agent: lines 1 to 11."""

    advice = "Try the default optimizer, a smaller optimizer.step.rate or mean_field=damped"

    def __init__(self, ascent: Ascent, settings: Settings, start: WarmStart | None = None) -> None:
        super().__init__(ascent.simulator, ascent.policy, settings, ascent.seed)
        self.ascent, self.method = ascent, ascent.method
        self.inner_steps = settings.inner_steps or (1 if self.entropy.lambda_ce else 2)
        opens = self.method.warm_up and not (start and start.crossed)
        self.warm_up = WarmUp(opens and self.entropy.lambda_ce > 0)
        self.history = History()
        self.samples: list[Sample] = []
        if start is None:
            self.policy.restart(stream(ascent.seed, "policy", 0))
        self.first = self.policy.vector()
        if (least := self._needed(settings.particles)) > (settings.max_trajectories or least):
            remedy = f"one iteration of this optimizer needs more; give at least {least}"
            raise SettingError("max_trajectories", settings.max_trajectories, remedy)
        self.believe(self.initial_belief(warm=start is not None))  # line 1

    def on_train_epoch_start(self) -> None:
        self.samples = []
        if self.method.restart:  # line 3
            self.policy.restart(stream(self.seed, "policy", self.history.iterations))
            self.ascent.memory.clear()
            self.trainer.optimizers[0].state.clear()

    def training_step(self, batch: object, index: int) -> None:
        estimate = self.ascent.estimate(self.field, self.steps)  # lines 5 to 9
        rule, optimizer = self.method.step, self.optimizers()
        assert not isinstance(optimizer, list)
        rate = rule.rate_at(index if self.method.restart else self.steps)
        if rule.self_scaling and not self.method.restart:
            rate *= self.history.pace
        self.ascent.prepare(self.trainer.optimizers[0], estimate, self.geometry, rate)
        before = self.policy.vector()
        optimizer.step()  # line 10
        self.warm_up.observe(
            float((self.policy.vector() - before)[self.geometry.is_variance].mean())
        )
        paths, self.steps = self.ascent.paths_at(self.steps), self.steps + 1
        self.ascent.confine()
        from_scratch = self.method.restart or not self.history.iterations
        if not from_scratch or index >= self.inner_steps // 2:
            self.samples.append(Sample(self.policy.vector(), estimate, paths))

    def end_iteration(self, field: MeanField, gap: torch.Tensor) -> None:
        self.warm_up.end_iteration(self.steps)
        self.believe(field)
        self.history.append(self.samples, gap)
        self.assessment = assess(self.history, self.policy.vector(), self.geometry, self.method)
        if self.history.iterations // 2 < self.warm_up.iterations:  # the average still holds some
            self.assessment = replace(self.assessment, error=None)

    def believe(self, field: MeanField) -> None:
        opening = ShannonEntropy(self.entropy.total)
        self.simulator.regularise(opening if self.warm_up.active else self.entropy)
        self.simulator.calibrate(self.policy, field)
        self.field, self.geometry = field, self.ascent.geometry(field)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.method.step.torch_optimizer(self.policy.parameters())

    def population(
        self, generator: torch.Generator, previous: MeanField | None = None, lagged: bool = False
    ) -> MeanField:
        particles = self.settings.particles
        return self.simulator.population(self.policy, particles, generator, previous, lagged)

    def value(self, population: str = "") -> float:
        return float(self.history.records[-1]["value"])

    def answer(self) -> Policy:
        policy = copy.deepcopy(self.policy).requires_grad_(False)
        policy.zero_grad()
        policy.load_vector(self.first if self.assessment is None else self.assessment.vector)
        return policy

    def standard_errors(self, population: str = "") -> tuple[Schedule, float] | None:
        assert self.assessment is not None
        return standard_errors(self.history, self.policy, self.assessment.vector, self.method)

    def default_tolerance(self) -> float | None:
        spent = self.simulator.transitions >= _CHEAP_TRANSITIONS or self.steps >= _CHEAP_STEPS
        return DEFAULT_TOLERANCE if spent else None

    def may_stop(self) -> bool:
        return self.iterations >= _FEWEST_ITERATIONS and self.steps >= _FEWEST_STEPS

    def exhausted(self) -> str | None:
        most = self.settings.max_trajectories
        if most and self._needed() > most:
            return "max_trajectories"
        return reached(self, math.inf if most else self.method.most_transitions)

    def _needed(self, more: int = 0) -> int:
        """The `max_trajectories` that allows one more outer iteration, and `more` paths."""
        steps = range(self.steps, self.steps + self.inner_steps)
        paths = self.method.estimator.rows(len(self.first)) * sum(map(self.ascent.paths_at, steps))
        total = self.simulator.total + paths + self.settings.particles + more
        return math.ceil(total / TRAINING_SHARE)

    def limit(self, tolerance: float) -> Limit | None:
        method, found = self.method, self.assessment
        if found is None or not self.may_stop():
            return None
        if found.gap > LARGEST_GAP and 4 / math.sqrt(self.field[0].particles.shape[1]) > found.gap:
            return Limit("noise", "raise particles")
        if found.gap > LARGEST_GAP or self.history.pace < 0.5:
            return Limit("population", "use policy=auto, or another mean_field")
        parts = error_parts(self.history, found.vector, self.geometry, method)
        if parts and parts.bias > tolerance:
            return Limit("noise", "lower optimizer.estimator.radius")
        if (
            parts
            and parts.scatter > parts.residual
            and self.ascent.paths_at(self.steps) == method.max_paths
        ):
            return Limit(
                "noise", f"raise optimizer.max_paths, or {self.exhausted() or 'train longer'}"
            )
        return None

    def method_state(self) -> dict[str, Any]:
        return {
            "memory": self.ascent.memory,
            "warm_up": vars(self.warm_up),
            "history": vars(self.history),
            "pilots": self.simulator.pilots,
        }

    def load_method_state(self, state: dict[str, Any]) -> None:
        self.ascent.memory, self.simulator.pilots = state["memory"], state.get("pilots", 0)
        self.history, self.warm_up = History(**state["history"]), WarmUp(**state["warm_up"])
