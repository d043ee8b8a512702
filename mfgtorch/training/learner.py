"""What all learners share, and the callback that updates their belief about the population.

One epoch is one outer iteration, and one batch is one inner step.
"""

from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import lightning as pl
import torch
from torch import Tensor

from mfgtorch.errors import DivergenceError
from mfgtorch.policies import Policy, Schedule
from mfgtorch.population import MeanField
from mfgtorch.simulation.joint import JointSimulator
from mfgtorch.simulation.noise import stream
from mfgtorch.simulation.simulator import Simulator
from mfgtorch.storage.checkpoint import Checkpoint, Progress
from mfgtorch.training.rules import UpdateRule, field_gap
from mfgtorch.training.settings import DEFAULT_TOLERANCE, Settings


@dataclass(frozen=True)
class Assessment:
    """The run's answer so far."""

    vector: Tensor
    error: float | None  # relative; None while it cannot be estimated
    gap: float  # the population's lasting distance from the belief, in standard deviations


class Limit(NamedTuple):
    """What keeps a run from converging, and which setting to change."""

    name: str  # "policy_class", "noise", "budget" or "population"
    remedy: str


class WarmStart(NamedTuple):
    """An earlier answer to begin from."""

    policy: Policy
    crossed: bool  # whether it was learned under cross-entropy


class Learner(pl.LightningModule):
    """The representative agent. It improves `policy` against the frozen belief `field`."""

    field: MeanField
    inner_steps: int
    advice: str  # what to try if it diverges

    def __init__(self, simulator: Simulator, policy: Policy, settings: Settings, seed: int) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.simulator, self.policy, self.settings, self.seed = simulator, policy, settings, seed
        self.entropy = simulator.entropy
        self.iterations = self.steps = 0
        self.assessment: Assessment | None = None

    def population(
        self, generator: torch.Generator, previous: MeanField | None = None, lagged: bool = False
    ) -> MeanField:
        """The flow of agents who all follow the current policy."""
        raise NotImplementedError

    def end_iteration(self, field: MeanField, gap: Tensor) -> None:
        """Take up the new belief, and judge the answer so far."""
        raise NotImplementedError

    def believe(self, field: MeanField) -> None:
        """Freeze `field` for the coming inner loop."""
        self.field = field

    def value(self, population: str = "") -> float:
        """Its own figure for the payoff, in the last outer iteration."""
        raise NotImplementedError

    def readings(self) -> dict[str, float]:
        """Any other figures by which to follow the last outer iteration."""
        return {}

    def answer(self) -> Policy:
        """A copy of the policy as of the last whole outer iteration, or of the initial one."""
        raise NotImplementedError

    def standard_errors(self, population: str = "") -> tuple[Schedule, float] | None:
        """Those of the answer's table, and their degrees of freedom."""
        raise NotImplementedError

    def default_tolerance(self) -> float | None:
        """The error estimate that would end the run now, if the user asked for nothing."""
        return DEFAULT_TOLERANCE

    def may_stop(self) -> bool:
        """Whether the error estimate is mature enough to end the run."""
        return True

    def exhausted(self) -> str | None:
        """The name of the cap that the run has reached, if any."""
        raise NotImplementedError

    def limit(self, tolerance: float) -> Limit | None:
        """What keeps its own error estimate above `tolerance`, unless it is only the budget."""
        raise NotImplementedError

    def method_state(self) -> dict[str, Any]:
        """What a checkpoint must hold besides the state that all learners have."""
        raise NotImplementedError

    def load_method_state(self, state: dict[str, Any]) -> None:
        """The inverse of `method_state`."""
        raise NotImplementedError

    def train_dataloader(self) -> range:
        return range(self.inner_steps)

    def progress(self) -> Progress:
        """The state between two outer iterations."""
        assert self.assessment is not None
        return Progress(
            self.iterations,
            self.steps,
            self.simulator.trajectories,
            self.simulator.particles,
            asdict(self.policy.layout),
            self.field.state_dict(),
            vars(self.assessment),
            self.method_state(),
        )

    def restore(self, checkpoint: Checkpoint) -> None:
        """Take up a checkpoint. Lightning restores its own loops and the torch optimizer."""
        saved, simulator = checkpoint.progress, self.simulator
        self.policy.load_state_dict(checkpoint.policy)
        self.iterations, self.steps = saved.iterations, saved.steps
        simulator.trajectories, simulator.particles = saved.trajectories, saved.particles
        self.assessment = Assessment(**saved.assessment)
        self.load_method_state(saved.method)
        self.believe(MeanField.from_state_dict(saved.mean_field, simulator.device))

    def initial_belief(self, warm: bool) -> MeanField:
        """The initial policy's flow, or unless it is `warm` its first crowd held at the mean m⁰."""
        field = self.population(stream(self.seed, "population", 0))
        if warm:
            return field
        owners = self.simulator.parts if isinstance(self.simulator, JointSimulator) else {}
        beliefs = {name: owners.get(name, self.simulator).initial_belief for name in field.flows}
        return MeanField.joint({n: _held_at(beliefs[n], flow) for n, flow in field.flows.items()})


def _held_at(belief: float | None, field: MeanField) -> MeanField:
    """The first crowd of `field` at every step, moved to the mean `belief`, if there is one."""
    if belief is None:
        return field
    start = field[0]
    particles, mean = (part + (belief - start.mean) for part in (start.particles, start.mean))
    if start.period is not None:
        particles, mean = particles % start.period, mean % start.period
    still = replace(start, particles=particles, mean=mean)
    return MeanField(tuple(crowd.moved(still) for crowd in field.crowds), field.common)


class MeanFieldUpdate(pl.Callback):
    """The population: line 12 of Algorithm 1. All agents follow the policy."""

    def __init__(self, rule: UpdateRule) -> None:
        self.rule = rule

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        assert isinstance(pl_module, Learner)
        learner, rule, belief = pl_module, self.rule, pl_module.field
        iteration = learner.iterations + 1
        generator = stream(learner.seed, "population", iteration)
        fresh = learner.population(generator, belief if rule.remembers else None, rule.lagged)
        pairs = {name: (belief.flows[name], flow) for name, flow in fresh.flows.items()}
        gap = torch.cat(
            [field_gap(*pair, learner.entropy.lambda_ce > 0) for pair in pairs.values()]
        )
        if not gap.isfinite().all():
            raise DivergenceError("the population's states are not finite")
        flows = {name: rule.combine(*pair, iteration, generator) for name, pair in pairs.items()}
        learner.end_iteration(MeanField.joint(flows), gap)
        learner.iterations = iteration
