"""Fitted Q-iteration (Ernst, Geurts and Wehenkel, 2005) inside the mean-field fixed point.

1. Play a batch of episodes, and keep it with the past ones of nearby policies (`replay`).
2. From the last step to the first, regress the Q-function on what was observed, and find the best
   law under that fit (`backup`).
3. Move the policy towards that best response, by Anderson acceleration (`anderson`).
4. `MeanFieldUpdate` lets the population follow the new policy.

Once that move is mostly noise, the batches grow. A long game may begin with a `warm_start`. A named
policy does not play: it is fitted to a free one after each step (`imitation`).
"""

import copy
import math
from collections.abc import Iterator, Mapping
from typing import ClassVar, cast

import torch
from torch import Tensor

from mfgtorch.approximation import Evidence
from mfgtorch.equilibrium import (
    DEFAULT_TOLERANCE,
    RUN_OPTIONS,
    Assessment,
    Conflict,
    Feature,
    Hints,
    Limit,
    Solver,
    Task,
    WarmStart,
    tolerance_of,
)
from mfgtorch.errors import SettingError
from mfgtorch.policies import AutoPolicy, Layout, Policy, Schedule, blank_policy
from mfgtorch.population import MeanField
from mfgtorch.randomness import stream
from mfgtorch.simulation import GROUPS, Episodes, OpaqueSimulator, Simulator
from mfgtorch.solvers.fitted_q.advantage import AdvantageStep, starts_by_policy_gradient
from mfgtorch.solvers.fitted_q.anderson import NoisyAnderson
from mfgtorch.solvers.fitted_q.backup import QBackup
from mfgtorch.solvers.fitted_q.budget import Budget
from mfgtorch.solvers.fitted_q.decomposition import paid_by_step
from mfgtorch.solvers.fitted_q.design import design_size
from mfgtorch.solvers.fitted_q.imitation import Probes, take_over
from mfgtorch.solvers.fitted_q.masks import learn_masks
from mfgtorch.solvers.fitted_q.replay import ReplayBuffer
from mfgtorch.solvers.fitted_q.report import FitErrors, PassReport, set_q_residuals
from mfgtorch.solvers.fitted_q.tuning import TUNING
from mfgtorch.solvers.fitted_q.warm_start import (
    StationaryBackup,
    StationaryFit,
    Transitions,
    needs_warm_start,
)
from mfgtorch.storage.records import State
from mfgtorch.storage.solver_states import FIT_ERRORS, FITTED_Q, PROBES


class FittedQSolver(Solver):
    """Learns from the states, actions and rewards that a simulator shows, and from nothing else."""

    name = "fitted_q"
    advice = "Give every action a cost that grows faster than what it earns, or bound the actions"
    supports = (
        Feature.BLACK_BOX | Feature.ENVIRONMENT | Feature.AUTO_POLICY | Feature.SMALL_NETWORK
        | Feature.NAMED_POLICY | Feature.ACTION_BOUNDS | Feature.FINITE_ACTIONS
        | RUN_OPTIONS & ~Feature.SAMPLED
    )  # fmt: skip
    remedies: ClassVar = {
        Feature.OPTIMIZER: "this run is learned without one, by fitted Q-iteration; remove it",
        Feature.UPDATE_RULE: "here each episode makes its own crowd; remove the setting",
    }
    simulator: OpaqueSimulator

    def __init__(self, task: Task, simulators: Mapping[str, Simulator], policy: Policy) -> None:
        super().__init__(task, simulators, policy)
        _check_table(policy.layout)
        self.budget = Budget(self.simulator, policy.layout, task.settings)
        self.replay, self.errors = ReplayBuffer(self.budget.first), FitErrors()
        self.error, self.payoff = math.inf, math.nan
        self.class_error = 0.0  # what a named policy misses of the free one
        self.probes: Probes | None = None
        self.evidence: dict[str, float] = {}  # the kinds of features that matter
        self.layers, self.last_layers, self.last_paths = 1, 0, 0  # for the next fit; of the last
        self.warming_up = False  # whether the stationary warm start is under way
        self.guarded = False  # whether the policy is still that start's
        named = not isinstance(policy, AutoPolicy)
        free = blank_policy(policy.layout, self.simulator.device) if named else policy
        # Not attributes of the module, or their weights would count as its own.
        self.copies = {"free": free, "answer": copy.deepcopy(policy)}

    @property
    def free(self) -> AutoPolicy:
        """The policy that plays."""
        return cast(AutoPolicy, self.copies["free"])

    def begin(self, start: WarmStart | None) -> None:
        """Explore as the start or the named policy does, or else by a standard normal law."""
        if start or self.free is not self.policy:
            if start is None:
                self.policy.restart(stream(self.seed, "policy", 0))
            other, noise = start.policy if start else self.policy, stream(self.seed, "start")
            take_over(self.free, other, self.simulator.population(other, self.budget.first, noise))
        else:
            self.warming_up = needs_warm_start(self.policy.layout, not self.simulator.interacts)
            for weights in self.free.parameters():
                weights.data.zero_()
        self.believe(self.initial_belief(warm=False))
        self.copies["answer"] = copy.deepcopy(self.policy)

    @torch.no_grad()
    def training_step(self, batch: object, index: int) -> None:
        if paths := self._next_batch():
            self._play(paths, stream(self.seed, "rounds", self.steps), self.field)
        anderson, data, report = cast(NoisyAnderson, self.trainer.optimizers[0]), None, None
        if self.replay.batches and not (self.warming_up and self._warm_up()):
            data = self.replay.joined()
            report = self._fit(data, anderson)
        self.step_optimizer()
        if data and report:
            self._assess(data, report, anderson)
        self.steps += 1

    def _play(self, paths: int, generator: torch.Generator, field: MeanField | None) -> Episodes:
        episodes = self.simulator.observe(self.free, paths, generator, field)
        if not self.steps:
            self.simulator.check_first(episodes)
        self.warming_up = self.warming_up and paid_by_step(episodes)
        if episodes.masked and not self.free.masks:
            # Earlier episodes may be a resumed run's, which has not recorded their masks.
            self.replay.forget(-math.inf)
        self.replay.add(episodes, self.policy.layout.state_space)
        learn_masks(self.free, self.replay.batches)
        return episodes

    def _fit(self, data: Episodes, anderson: NoisyAnderson) -> PassReport | None:
        """Take one backward pass. A rough one does not replace the laws of the warm start."""
        evidence, delta = Evidence(self.evidence), self.simulator.delta
        backup = QBackup(data, self.free, self.field, self.entropy, delta, self.layers, evidence)
        before = copy.deepcopy(self.free.state_dict()) if self.guarded else {}
        report = set_q_residuals(self.free, backup, data.alive()[:-1], anderson)
        if report is None:  # too few paths for any step
            self.replay.wanted *= 2
            return None
        crowd = 0.0 if self.simulator.interacts else self.field[0].particles.shape[1] ** -0.5
        self.errors, self.payoff = report.errors(crowd), float(report.findings.value[0])
        anderson.noise = math.hypot(self.errors.noise, self.errors.misfit)
        self.budget.fitted += data.size * self.budget.price(self._features)
        self.evidence, self.last_paths = evidence.significant(), data.size
        # A policy that never fails shows no risk, so its first fits overshoot, and need others.
        few = self.budget.room(self._features) < TUNING.fewest_steps * data.size
        unchecked = few and starts_by_policy_gradient(self.policy.layout)
        self.guarded = self.guarded and (self.errors.total(0.0) > TUNING.far or unchecked)
        if self.guarded:
            self.free.zero_grad()
            self.free.load_state_dict(before)
            anderson.metrics, anderson.length = {}, 0.0
        if report.layers != self.last_layers:  # other features give another best response
            anderson.forget()
        self.last_layers = report.layers
        return report

    def _assess(self, data: Episodes, report: PassReport, anderson: NoisyAnderson) -> None:
        """Judge the answer after a step, and plan the next fit."""
        replay, errors = self.replay, self.errors
        goal = self.task.sharpened(tolerance_of(self.settings, DEFAULT_TOLERANCE))
        self.probes = Probes.of(self.field, data, self.free, report)
        self.class_error = 0.0 if self.free is self.policy else self.probes.fit(self.policy, report)
        error = errors.total(max(errors.residual, anderson.remaining))
        self.error = math.hypot(error, self.class_error) if data.episodes >= GROUPS else math.inf
        self.layers = report.next_layers(errors, self.layers, self.evidence, goal)
        replay.advance(errors, anderson.length, goal)
        replay.wanted = min(replay.wanted, self.budget.most(self._features))
        if not self.steps and self.simulator.initial_belief is not None:
            anderson.unlink()  # that was not the policy's own crowd

    def _warm_up(self) -> bool:
        """Take a step of the stationary warm start, if the game's steps are alike."""
        replay, layout = self.replay, self.policy.layout
        noise, fit = stream(self.seed, "opening", self.steps), None
        # A start by policy gradient asks only once whether the steps are alike.
        if not (self.guarded and starts_by_policy_gradient(layout)):
            fit = StationaryFit(Transitions.of(replay.batches, noise), layout)
        self.warming_up = alike = fit is None or fit.alike
        if alike:
            self.payoff, self.guarded = float(replay.batches[-1].rewards.sum(0).mean()), True
            if fit is None or starts_by_policy_gradient(layout):
                self.warming_up = self._policy_gradient_step(noise)
            else:
                self.warming_up = self._stationary_step(fit)
        if not self.warming_up:
            replay.forget(0.0)
            replay.wanted = max(replay.wanted, TUNING.enough * alike)
        return alike

    def _stationary_step(self, fit: StationaryFit) -> bool:
        """Improve every step's laws under `fit`, and tell whether the warm start goes on."""
        backup = StationaryBackup(fit, self.free, self.field, self.entropy, self.simulator.delta)
        moving = backup.improve() > TUNING.warm_change
        self.layers, self.replay.moved = fit.layers, [math.inf] * len(self.replay.batches)
        self.budget.fitted += fit.work
        return moving and self.steps + 1 < TUNING.warm_steps

    def _policy_gradient_step(self, generator: torch.Generator) -> bool:
        """Take a step of natural policy gradient, and tell whether the warm start goes on."""
        step = AdvantageStep(self.replay.joined(), self.free)
        step.take(self.field[0], self.entropy, self.simulator.delta, self._trials(generator))
        self.replay.forget(-math.inf)  # every batch, since this method is on-policy
        self.budget.fitted += step.work
        return bool(step.spread > 0) and self.steps + 1 < TUNING.advantage_steps

    def _trials(self, generator: torch.Generator) -> Iterator[Episodes]:
        """Play small batches of the policy as it then is, while they leave room for a crowd."""
        while self.budget.room(self._features) >= 2 * self.budget.first:
            yield self.simulator.observe(self.free, self.budget.first, generator, self.field)

    def population(
        self, generator: torch.Generator, previous: MeanField | None = None, lagged: bool = False
    ) -> MeanField:
        """Play a crowd. Where that crowd itself explores, the next step learns from it too."""
        paths = self.budget.crowd(min(self.replay.wanted, self.last_paths or self.budget.first))
        if self.simulator.interacts:
            paths = self.budget.first if self.warming_up else paths
            return self._play(paths, generator, None).flow(self.free, self.settings.particles)
        return self.simulator.population(self.free, paths, generator)

    def end_iteration(self, field: MeanField, gap: Tensor) -> Assessment:
        self.believe(field)
        self.copies["answer"].load_state_dict(self.policy.state_dict())
        return Assessment(self.error if math.isfinite(self.error) else None)

    def on_temperature_change(self) -> None:
        self.error = math.inf

    def configure_optimizers(self) -> NoisyAnderson:
        return NoisyAnderson(self.free.parameters())

    def value(self, population: str = "") -> float:
        return self.payoff

    def readings(self) -> dict[str, float]:
        errors = {"residual": self.errors.residual, "noise": self.errors.noise}
        return errors if self.probes else dict.fromkeys(errors, math.nan)

    def answer(self) -> Policy:
        return copy.deepcopy(self.copies["answer"]).requires_grad_(False)

    def hints(self) -> Hints:
        episodes = min(self.last_paths, GROUPS * self.simulator.crowd_size)
        paths = max(self.last_paths // 4, self.budget.first, episodes)
        data = self.replay.joined() if self.replay.batches else None
        return Hints(None, None, paths, self.layers, self.evidence, self.last_paths > 0, data)

    def standard_errors(self, population: str = "") -> tuple[Schedule, float] | None:
        if self.probes is None or self.errors.unreached > 1e-3 or not math.isfinite(self.error):
            return None
        return self.probes.standard_errors(self.answer()), GROUPS - 1.0

    def default_tolerance(self) -> float:
        return DEFAULT_TOLERANCE * (1.5 if self.budget.ample else 1.0)

    def may_stop(self) -> bool:
        return self.steps >= TUNING.fewest_steps

    def exhausted(self) -> str | None:
        if not self.iterations:
            return None
        # A last fit that is far smaller than the one before would make the answer worse.
        replay, budget, paths = self.replay, self.budget, self._next_batch()
        least = 2 / 3 * min(replay.wanted, self.last_paths or replay.wanted)
        full = budget.room(self._features) < budget.crowd(replay.wanted) + TUNING.fewest_paths
        if full or replay.size + paths < least or 4 * (replay.fresh + paths) < least:
            return budget.key
        outgrown = self.class_error > max(self.settings.bar, 0.9 * self.error)
        return "capacity" if outgrown and self.settings.outer_iterations is None else self.reached()

    def limit(self, tolerance: float) -> Limit | None:
        if self.class_error > max(tolerance, self.error) / 2:
            return Limit("policy_class", "use policy=auto")
        far = self.errors.residual > max(TUNING.far, 3 * self.errors.noise)
        remedy = "check that large actions cost more than they earn, or raise lambda_se"
        return Limit("population", remedy) if far and self.steps >= TUNING.patience else None

    def save_state(self) -> State:
        return {
            **FITTED_Q.dump(self),
            "replay": self.replay.save_state(),
            "errors": FIT_ERRORS.dump(self.errors),
            "probes": self.probes and PROBES.dump(self.probes),
            "free": None if self.free is self.policy else self.free.state_dict(),
            "work": self.budget.fitted,
        }

    def load_state(self, state: State) -> None:
        FITTED_Q.restore(self, state)
        self.replay, self.budget.fitted = ReplayBuffer.from_state(state["replay"]), state["work"]
        self.errors = FIT_ERRORS.parse(FitErrors, state["errors"])
        self.probes = state["probes"] and PROBES.parse(Probes, state["probes"])
        if state["free"]:
            self.free.load_state_dict(state["free"])
        self.copies["answer"].load_state_dict(self.policy.state_dict())

    @staticmethod
    def objections(task: Task) -> list[Conflict]:
        remedy = "a simulator is learned by exploring, so give a small temperature"
        return [(not task.entropy.exploring, "lambda_se", 0, remedy)]

    @staticmethod
    def memory(task: Task, layout: Layout, sizes: Mapping[str, int]) -> dict[str, int]:
        features = math.comb(layout.state_dim + layout.action_dim + 2, 2)
        return {"policy": 8 * features * (3 * GROUPS + layout.steps) * features}

    @property
    def _features(self) -> int:
        return design_size(self.policy.layout, not self.simulator.interacts, self.layers)

    def _next_batch(self) -> int:
        """Return the paths that the buffer lacks, as far as they leave room for a population."""
        replay, simulator, size = self.replay, self.simulator, self.simulator.crowd_size
        lacking = replay.wanted - replay.fresh if self.warming_up else replay.lacking
        room = self.budget.room(self._features) - self.budget.crowd(replay.wanted)
        paths = size * int(min(simulator.rounded_up(lacking), room) / size)
        if paths <= 0 or room < TUNING.fewest_paths + size:
            return 0
        return simulator.rounded_up(max(paths, TUNING.fewest_paths))


def _check_table(layout: Layout) -> None:
    """Refuse finite states that are too many for a Q-function with an entry for each."""
    if (
        layout.state_space.all_finite
        and (size := design_size(layout, False, 0)) > TUNING.most_table
    ):
        remedy = (
            f"their Q-function would need {size:,} features, and the limit is "
            f"{TUNING.most_table:,}; give observations as a Box of numbers that describe them"
        )
        raise SettingError("env", f"<{layout.state_space.modes.size:,} observations>", remedy)
