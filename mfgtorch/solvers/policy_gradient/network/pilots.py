"""Short trial runs, which give a network its units before the training proper."""

from collections.abc import Mapping
from enum import Enum, auto
from functools import partial

import torch
from torch import Tensor

from mfgtorch.model import finite
from mfgtorch.policies import DeepPolicy, Policy, policies_of
from mfgtorch.policies.deep import NO_LOG_SD
from mfgtorch.population import States
from mfgtorch.randomness import normal
from mfgtorch.simulation.batches import Batch, Size
from mfgtorch.simulation.walk import Act, Choice, Party, Track, act_of, meets_noise, walk
from mfgtorch.solvers.policy_gradient.network.actors import DeepActor
from mfgtorch.solvers.policy_gradient.network.gradient import Seen
from mfgtorch.solvers.policy_gradient.network.scales import find_units, focus, rescale, stiffness_of
from mfgtorch.solvers.policy_gradient.network.trainer import Trainer
from mfgtorch.solvers.policy_gradient.network.tuning import TUNING


class _Stage(Enum):
    """The policy that scales are measured under."""

    IDLE = auto()  # its inputs get their units
    LEARNED = auto()  # its outputs get theirs too
    GIVEN = auto()  # it is left alone


class Pilots:
    """Prepares `trainer`, on noise from `generator`."""

    def __init__(self, trainer: Trainer, generator: torch.Generator) -> None:
        self.trainer, self.generator = trainer, generator
        parts = policies_of(trainer.iterate).items()
        self.deep = {name: part for name, part in parts if isinstance(part, DeepPolicy)}

    def from_scratch(self, teacher: Policy | None) -> None:
        """Begin with idle agents, or with the affine fit to a `teacher` of another kind."""
        trainer, entropy = self.trainer, self.trainer.entropy
        trainer.iterate.restart(self.generator)
        if not self.deep:
            self.as_it_is()
            return
        for policy in self.deep.values():
            policy.idle(entropy.exploring)
        batch = self._batch(trainer.size())
        self._calibrate(batch)
        signs = {
            name: normal(self.generator, *start.shape[:-1], policy.layout.action_dim).sign()
            for (name, policy), (start, _) in zip(self.deep.items(), batch.values(), strict=True)
        }
        signs = {name: each.to(trainer.model.device) for name, each in signs.items()}
        find_units(
            self.deep, partial(self._walk, batch), signs, trainer.temperature, trainer.model.delta
        )
        if teacher is not None:
            self._imitate(teacher)
        self._measure(_Stage.IDLE)
        for pilot in range(TUNING.most_pilots):
            if trainer.run(TUNING.pilot_steps, self.generator) is None:
                continue
            trainer.iterate.load_state_dict(trainer.policy.state_dict())
            if self._measure(_Stage.LEARNED) < TUNING.settled and pilot:
                break

    def as_it_is(self) -> None:
        """Keep the policy and its units, and only measure what the gradient needs."""
        policy = self.trainer.iterate
        if not (self.deep or self.trainer.entropy.exploring):
            getattr(policy, policy.variance_name).detach().fill_(2 * NO_LOG_SD)
        self._calibrate(self._batch(self.trainer.size()))
        self._measure(_Stage.GIVEN)

    def _batch(self, size: Size) -> Batch:
        self.trainer.usage.count(pilots=size.paths * len(self.trainer.models))
        return self.trainer.batches(size, 1, self.generator)[0]

    def _large_batch(self) -> Batch:
        (scenarios, agents), model = self.trainer.size(), self.trainer.model
        paths = max(TUNING.pilot_paths, 16 * model.state_dim)
        return self._batch(Size(4 * scenarios, agents) if model.common_dim else Size(1, paths))

    @torch.enable_grad()
    def _walk(self, batch: Batch, acts: Mapping[str, Act]) -> dict[str, Track]:
        walkers = self.trainer.walkers
        parties = {name: Party(walkers[name], act, *batch[name]) for name, act in acts.items()}
        return walk(parties, planning=self.trainer.gradient.planning)

    @torch.no_grad()
    def _calibrate(self, batch: Batch) -> None:
        trainer = self.trainer
        for walker in trainer.walkers.values():  # quadrature would be slow for many actions
            walker.affine = walker.may_be_affine
        flow = trainer.gradient.flow(batch)
        for name, part in policies_of(trainer.iterate).items():
            trainer.walkers[name].calibrate(act_of(part), flow.of(name))

    def _imitate(self, teacher: Policy) -> None:
        """Fit the teacher's mean actions, in the teacher's own crowd."""

        def act(name: str, step: int, x: Tensor, crowd: States) -> Choice:
            law, policy = policies_of(teacher)[name](step, x, crowd), self.deep[name]
            space, log_sd = policy.layout.action_space, policy.network.offset[step].chunk(2)[1]
            mean = space.adopt(law).mean if policy.exploring else space.clamp(law.mean)
            return Choice(mean.detach(), log_sd.expand_as(mean))

        tracks = self._walk(self._large_batch(), {name: partial(act, name) for name in self.deep})
        for name, policy in self.deep.items():
            track = tracks[name]
            points = [policy.points(crowd.particles, crowd) for crowd in track.crowds[:-1]]
            outputs = [torch.cat(choice, -1) for choice in track.choices]
            read, given = (torch.stack(each).flatten(1, 2) for each in (points, outputs))
            rescale(policy, read, given, self.generator, learned=True)

    def _measure(self, stage: _Stage) -> float:
        """Measure all scales on a large batch, and return the largest factor of a change."""
        trainer, change, stake, learned = self.trainer, 1.0, 0.0, stage is _Stage.LEARNED
        seen = self._gradient(self._large_batch())
        for name, (_, actions, costates) in seen.items():
            learner = trainer.gradient.learners[name]
            actor, unit = learner.actor, actions.new_ones(())
            inputs = torch.stack([reading.inputs for reading in actor.readings])
            if isinstance(actor, DeepActor):
                if stage is not _Stage.GIVEN:
                    points = torch.stack(actor.points).flatten(1, 2)
                    tables = points, torch.stack(actor.outputs)
                    inputs, factor = rescale(actor.policy, *tables, self.generator, learned)
                    change = max(change, factor)
                unit = actor.policy.network.unit.mean(0).chunk(2)[0]
            if costates is not None:
                residuals = learner.critic.refit(inputs[1:], costates)
                if learned:
                    focus(self.deep[name], residuals)
            if not (learned and learner.stiffness.all()):  # later gradients are mostly noise
                learner.stiffness.copy_(stiffness_of(actions, unit))
            stake += float((learner.stiffness * unit.square()).sum()) * len(actions)
        trainer.pace.scale = stake + trainer.temperature * trainer.model.delta or 1.0
        trainer.pace.noisy = any(meets_noise(each.track) for each in seen.values())
        trainer.restart()
        return change

    @torch.enable_grad()
    def _gradient(self, batch: Batch) -> dict[str, Seen]:
        """Differentiate one batch. If that is not finite, the function at fault is named."""
        trainer, seen = self.trainer, dict[str, Seen]()

        def attempt() -> tuple[Tensor, ...]:
            seen.update(trainer.gradient(batch, None, trainer.pace.scale, noisy=True))
            return tuple(
                part for e in seen.values() for part in (e.track.payoff.detach(), e.actions)
            )

        finite(trainer.model.calls, attempt)
        return seen
