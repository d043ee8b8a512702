"""Algorithm 1 of Guo, Xu and Zariphopoulou, "Mean Field Policy Gradient with Exploration".

Comments give its line numbers. One epoch is one outer iteration (line 2), and one batch is one
inner step (line 4). Line 12 is the callback `MeanFieldUpdate`.
"""

import copy
import math
from collections.abc import Mapping

import torch
from torch import Tensor

from mfgtorch.equilibrium import (
    DEFAULT_TOLERANCE,
    LARGEST_GAP,
    RUN_OPTIONS,
    TRAINING_SHARE,
    Assessment,
    Feature,
    Limit,
    Solver,
    Task,
    WarmStart,
)
from mfgtorch.errors import SettingError
from mfgtorch.games import BlackBox, Problem
from mfgtorch.policies import Policy, Schedule
from mfgtorch.population import MeanField
from mfgtorch.randomness import stream
from mfgtorch.simulation import Simulator
from mfgtorch.solvers.policy_gradient.ascent import Ascent
from mfgtorch.solvers.policy_gradient.error_bars import assess, error_parts, standard_errors
from mfgtorch.solvers.policy_gradient.history import History, Sample, WarmUp, WarmUpEntropy
from mfgtorch.solvers.policy_gradient.optimizer import Optimizer, conflicts_of, memory_of
from mfgtorch.solvers.policy_gradient.tuning import TUNING
from mfgtorch.storage.records import State
from mfgtorch.storage.solver_states import HISTORY, WARM_UP


class PolicyGradient(Solver):
    """The representative agent: lines 1 to 11."""

    name = "policy_gradient"
    simulates_value = True
    advice = "Try the default optimizer, a smaller optimizer.step.rate or mean_field=damped"
    supports = (
        Feature.GAME | Feature.BLACK_BOX | Feature.NAMED_POLICY | Feature.COMMON_NOISE
        | Feature.OPTIMIZER | Feature.FEW_SCENARIOS | Feature.COMPILE | Feature.UPDATE_RULE
        | Feature.SMALL_NETWORK | RUN_OPTIONS
    )  # fmt: skip

    def __init__(self, task: Task, simulators: Mapping[str, Simulator], policy: Policy) -> None:
        super().__init__(task, simulators, policy)
        self.method: Optimizer = task.optimizer
        self.ascent = Ascent(self.simulator, policy, self.method, task.seed, task.warm)
        self.inner_steps = task.settings.inner_steps or (1 if self.entropy.cross_entropy else 2)
        self.history, self.samples = History(), list[Sample]()

    def begin(self, start: WarmStart | None) -> None:
        warms_up = self.method.warm_up and not (start and start.crossed)
        self.warm_up = WarmUp(warms_up and self.entropy.cross_entropy > 0)
        if start is None:
            self.policy.restart(stream(self.seed, "policy", 0))
        self.first, most = self.policy.vector(), self.settings.max_trajectories
        if (least := self._needed(self.settings.particles)) > (most or least):
            remedy = f"one iteration of this optimizer needs more; give at least {least}"
            raise SettingError("max_trajectories", most, remedy)
        self.believe(self.initial_belief(warm=start is not None))  # line 1

    def on_train_epoch_start(self) -> None:
        self.samples = []
        if self.method.restart:  # line 3
            self.policy.restart(stream(self.seed, "policy", self.history.iterations))
            self.ascent.memory.clear()
            self.trainer.optimizers[0].state.clear()

    def training_step(self, batch: object, index: int) -> None:
        estimate, rule = self.ascent.estimate(self.field, self.steps), self.method.step  # lines 5-9
        rate = rule.rate_at(index if self.method.restart else self.steps)
        if rule.self_scaling and not self.method.restart:
            rate *= self.history.damping
        self.ascent.prepare(self.trainer.optimizers[0], estimate, self.geometry, rate)
        before = self.policy.vector()
        self.step_optimizer()  # line 10
        change = self.policy.vector() - before
        self.warm_up.observe(float(change[self.geometry.is_variance].mean()))
        paths, self.steps = self.ascent.paths_at(self.steps), self.steps + 1
        self.ascent.confine()

        from_scratch = self.method.restart or not self.history.iterations
        if not from_scratch or index >= self.inner_steps // 2:
            self.samples.append(Sample(self.policy.vector(), estimate, paths))

    def population(
        self, generator: torch.Generator, previous: MeanField | None = None, lagged: bool = False
    ) -> MeanField:
        particles = self.settings.particles
        return self.simulator.population(self.policy, particles, generator, previous, lagged)

    def end_iteration(self, field: MeanField, gap: Tensor) -> Assessment:
        self.warm_up.end_iteration(self.steps)
        self.believe(field)
        self.history.append(self.samples, gap)
        if self.is_annealed:
            self.warm_up.iterations = self.history.iterations
        assessment = assess(self.history, self.policy.vector(), self.geometry, self.method)
        if self.history.iterations // 2 < self.warm_up.iterations:  # the average still holds some
            return assessment._replace(error=None)
        return assessment

    def believe(self, field: MeanField) -> None:
        self.simulator.regularise(
            WarmUpEntropy(self.entropy) if self.warm_up.active else self.entropy
        )
        self.simulator.calibrate(self.policy, field)
        self.field, self.geometry = field, self.ascent.geometry(field)

    def on_temperature_change(self) -> None:
        self.believe(self.field)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.method.step.torch_optimizer(self.policy.parameters())

    def value(self, population: str = "") -> float:
        return float(self.history.records[-1]["value"])

    def answer(self) -> Policy:
        policy = copy.deepcopy(self.policy).requires_grad_(False)
        policy.zero_grad()
        policy.load_vector(self._vector)
        return policy

    def standard_errors(self, population: str = "") -> tuple[Schedule, float] | None:
        return standard_errors(self.history, self.policy, self._vector, self.method)

    def default_tolerance(self) -> float | None:
        spent = self.transitions >= TUNING.cheap_transitions or self.steps >= TUNING.cheap_steps
        return DEFAULT_TOLERANCE if spent else None

    def may_stop(self) -> bool:
        return self.iterations >= TUNING.fewest_iterations and self.steps >= TUNING.fewest_steps

    def exhausted(self) -> str | None:
        most = self.settings.max_trajectories
        if most and self._needed() > most:
            return "max_trajectories"
        return self.reached(math.inf if most else self.method.most_transitions)

    def limit(self, tolerance: float) -> Limit | None:
        if self.assessment is None or not self.may_stop():
            return None
        if LARGEST_GAP < self.assessment.gap < 4 / math.sqrt(self.field[0].particles.shape[1]):
            return Limit("noise", "raise particles")
        if self.assessment.gap > LARGEST_GAP or self.history.damping < 0.5:
            return Limit("population", "use policy=auto, or another mean_field")
        parts = error_parts(self.history, self._vector, self.geometry, self.method)
        if parts and parts.bias > tolerance:
            return Limit("noise", "lower optimizer.estimator.radius")
        largest = self.ascent.paths_at(self.steps) == self.method.max_paths
        if parts and parts.scatter > parts.residual and largest:
            cap = self.exhausted() or "train longer"
            return Limit("noise", f"raise optimizer.max_paths, or {cap}")
        return None

    def save_state(self) -> State:
        history, warm_up = HISTORY.dump(self.history), WARM_UP.dump(self.warm_up)
        return {"memory": self.ascent.memory, "history": history, "warm_up": warm_up}

    def load_state(self, state: State) -> None:
        self.ascent.memory, self.history = state["memory"], HISTORY.parse(History, state["history"])
        self.warm_up = WARM_UP.parse(WarmUp, state["warm_up"])

    @classmethod
    def default_policy(cls, problem: Problem) -> Policy:
        return problem.parametric_policy()

    @classmethod
    def default_optimizer(cls, problem: Problem, policy: Policy) -> Optimizer:
        if isinstance(problem, BlackBox):
            return Optimizer.black_box()
        return Optimizer() if policy.linear else Optimizer.pathwise()

    objections, memory = staticmethod(conflicts_of), staticmethod(memory_of)

    @property
    def _vector(self) -> Tensor:
        vector = self.assessment and self.assessment.vector
        return self.first if vector is None else vector

    def _needed(self, more: int = 0) -> int:
        """Return the `max_trajectories` that allows one more outer iteration, and `more` paths."""
        steps = range(self.steps, self.steps + self.inner_steps)
        rows = self.method.estimator.rows(len(self._vector))
        paths = rows * sum(map(self.ascent.paths_at, steps)) + self.settings.particles + more
        return math.ceil((self.usage.total + paths) / TRAINING_SHARE)
