"""Algorithm 1, "Mean Field Policy Gradient with Exploration". Comments give its line numbers.

One epoch is one outer iteration (line 2) and one batch is one inner step (line 4).
"""

from dataclasses import asdict, replace
from typing import Any

import lightning as pl
import torch

from mfgtorch.entropy import ShannonEntropy
from mfgtorch.errors import DivergenceError
from mfgtorch.mean_field import MeanField
from mfgtorch.simulation.noise import stream
from mfgtorch.training.ascent import Ascent
from mfgtorch.training.history import History, Sample
from mfgtorch.training.precision import Assessment, assess, field_gap
from mfgtorch.training.rules import UpdateRule
from mfgtorch.training.settings import Settings
from mfgtorch.training.warm_up import WarmUp


class Learner(pl.LightningModule):
    """The representative agent: lines 1 to 11."""

    def __init__(self, ascent: Ascent, settings: Settings) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.ascent, self.settings = ascent, settings
        self.policy, self.simulator, self.method = ascent.policy, ascent.simulator, ascent.method
        self.entropy = self.simulator.entropy
        self.inner_steps = settings.inner_steps or (1 if self.entropy.lambda_ce else 2)
        self.warm_up = WarmUp(self.method.warm_up and self.entropy.lambda_ce > 0)
        self.steps = 0
        self.history = History()
        self.samples: list[Sample] = []
        self.assessment: Assessment | None = None
        self.policy.restart(stream(ascent.seed, "policy", 0))
        self.believe(self._initial_belief())  # line 1

    def on_train_epoch_start(self) -> None:
        self.samples = []
        if self.method.restart:  # line 3
            self.policy.restart(stream(self.ascent.seed, "policy", self.history.iterations))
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
        paths, self.steps = self.method.paths_at(self.steps), self.steps + 1
        self.ascent.confine()
        from_scratch = self.method.restart or not self.history.iterations
        if not from_scratch or index >= self.inner_steps // 2:
            self.samples.append(Sample(self.policy.vector(), estimate, paths))

    def end_iteration(self, field: MeanField, gap: torch.Tensor) -> None:
        """Take up the new belief, and judge the answer so far."""
        self.warm_up.end_iteration(self.steps)
        self.believe(field)
        self.history.append(self.samples, gap)
        self.assessment = assess(self.history, self.policy.vector(), self.geometry, self.method)
        if self.history.iterations // 2 < self.warm_up.iterations:  # the average still holds some
            self.assessment = replace(self.assessment, error=None)

    def believe(self, field: MeanField) -> None:
        """Freeze `field` for the coming inner loop."""
        opening = ShannonEntropy(self.entropy.total)
        self.simulator.regularise(opening if self.warm_up.active else self.entropy)
        self.field, self.geometry = field, self.ascent.geometry(field)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.method.step.torch_optimizer(self.policy.parameters())

    def train_dataloader(self) -> range:
        return range(self.inner_steps)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        assert self.assessment is not None
        checkpoint["learner"] = {
            "steps": self.steps,
            "trajectories": self.simulator.trajectories,
            "particles": self.simulator.particles,
            "memory": self.ascent.memory,
            "warm_up": vars(self.warm_up),
            "history": vars(self.history),
            "assessment": vars(self.assessment),
            "layout": asdict(self.policy.layout),
            "mean_field": self.field.state_dict(),
        }

    def restore(self, checkpoint: dict[str, Any]) -> None:
        """Take up a checkpoint. Lightning restores its own loops and the torch optimizer."""
        state, device = checkpoint["learner"], self.simulator.device
        self.load_state_dict(checkpoint["state_dict"])
        self.steps, self.ascent.memory = state["steps"], state["memory"]
        self.simulator.trajectories = state["trajectories"]
        self.simulator.particles = state["particles"]
        self.history, self.warm_up = History(**state["history"]), WarmUp(**state["warm_up"])
        self.assessment = Assessment(**state["assessment"])
        self.believe(MeanField.from_state_dict(state["mean_field"], device))

    def _initial_belief(self) -> MeanField:
        """The initial policy's flow, or its initial crowd held still at the mean m⁰."""
        generator = stream(self.ascent.seed, "population", 0)
        field = self.simulator.population(self.policy, self.settings.particles, generator)
        if self.simulator.initial_belief is None:
            return field
        start = field[0]
        shift = self.simulator.initial_belief - start.mean
        still = replace(start, particles=start.particles + shift, mean=start.mean + shift)
        return MeanField(tuple(crowd.moved(still) for crowd in field.crowds), field.common)


class MeanFieldUpdate(pl.Callback):
    """The population: line 12. All agents follow the policy, and the belief is updated."""

    def __init__(self, rule: UpdateRule) -> None:
        self.rule = rule

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        assert isinstance(pl_module, Learner)
        learner, rule, belief = pl_module, self.rule, pl_module.field
        iteration = learner.history.iterations + 1
        generator = stream(learner.ascent.seed, "population", iteration)
        fresh = learner.simulator.population(
            learner.policy,
            learner.settings.particles,
            generator,
            belief if rule.remembers else None,
            rule.lagged,
        )
        gap = field_gap(belief, fresh, learner.entropy.lambda_ce > 0)
        if not gap.isfinite().all():
            raise DivergenceError("the population's states are not finite")
        learner.end_iteration(rule.combine(belief, fresh, iteration, generator), gap)
