"""The contract of a solver, as a Lightning module, and the callback that updates the population.

One epoch is one outer iteration, and one batch is one inner step. Each inner step improves the
policy against a frozen flow, and `MeanFieldUpdate` then lets the population follow that policy.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, cast

import lightning.pytorch as pl
import torch
from torch import Tensor

from mfgtorch.approximation import MeshTables
from mfgtorch.arrays import as_array
from mfgtorch.bellman import ValueFunction
from mfgtorch.entropy import Annealed, Regulariser, temperature_at
from mfgtorch.equilibrium.market import Market
from mfgtorch.equilibrium.rules import field_gap
from mfgtorch.equilibrium.settings import DEFAULT_TOLERANCE, LOOSEST_TOLERANCE, Settings
from mfgtorch.equilibrium.task import Conflict, Feature, Task
from mfgtorch.errors import DivergenceError, SettingError, check_number
from mfgtorch.games import Problem
from mfgtorch.policies import AutoPolicy, Layout, Policy, Schedule, StepwisePolicy, policies_of
from mfgtorch.population import MeanField
from mfgtorch.randomness import stream
from mfgtorch.simulation import Episodes, Simulator, models_of
from mfgtorch.storage.checkpoint import Checkpoint
from mfgtorch.storage.records import State
from mfgtorch.storage.solver_states import ASSESSMENT, COUNTS, USAGE, versioned

LARGEST_GAP = 0.05  # between the belief and the population, in a run that has converged
_MOST_ITERATIONS = 500
_BY_ANNEAL = "it cannot be changed during a run; let the callback call pl_module.anneal(factor)"


class Assessment(NamedTuple):
    """A solver's own view of its answer so far."""

    error: float | None  # relative; None while it cannot be estimated
    gap: float = 0.0  # the population's lasting distance from the belief, in standard deviations
    vector: Tensor | None = None  # the answer's parameters, if they are not the policy's own


class Limit(NamedTuple):
    """What keeps a run from converging, and which setting to change."""

    name: str  # "policy_class", "noise", "budget", "population" or "time_step"
    remedy: str


EXPLODED = Limit(
    "population",
    "the crowd has exploded; weaken the noise or drift that grows with the state, or shorten T",
)
UNSETTLED = Limit(
    "population",
    "best responses keep swinging; give agents more noise of their own, so that those who are "
    "alike can part ways, or weaken their interaction",
)


class Halt(NamedTuple):
    """Why a run has ended while its solver would have gone on."""

    stopped_by: str
    limit: Limit


BY_CALLBACK = Halt(
    "callback", Limit("budget", "a callback stopped the run; resume it without that callback")
)
OUT_OF_TIME = Halt("max_seconds", Limit("budget", "raise max_seconds, or resume the run"))


class SteadyState(NamedTuple):
    """One population's tables in a grid's answer to a game without an end."""

    masses: MeshTables
    values: MeshTables
    draw: Callable[[Tensor], Tensor]  # its `state_law`


class WarmStart(NamedTuple):
    """An earlier answer to begin from."""

    policy: Policy
    crossed: bool  # whether it was learned under cross-entropy
    coarser: "Solver | None" = None  # the solver of the game with half the steps, if there is one
    flow: MeanField | None = None  # the earlier answer's own
    steady: Mapping[str, SteadyState] = {}  # by population, if that answer is such


class Hints(NamedTuple):
    """What a solver tells the evaluation of its answer, so that the check is as fine as the run."""

    level: int | None = None  # of fitted value iteration
    flow: MeanField | None = None  # the answer's own, if that has been simulated
    paths: int | None = None  # for a Q-function, like the next three
    layers: int | None = None
    evidence: dict[str, float] | None = None
    fitted: bool = True  # whether the budget has allowed a fit of each step
    episodes: Episodes | None = None  # those of its last fit


class Conclusion(NamedTuple):
    """A solver's own figures for one population's answer, which replace simulated ones."""

    flow: MeanField
    value: float | None
    exploitability: float | None
    deviation: Callable[[], Policy] | None  # makes the policy that gains that
    cost: int  # in trajectories
    value_function: ValueFunction | None
    masses: MeshTables | None  # None if the flow has been sampled, so that all are estimates
    unexamined: str | None = None  # why it has no figures, if that is no fault of the answer
    stake: float = 0.0  # the uniform policy's exploitability, if the solver has it
    residual: float | None = 0.0  # the policy's distance from the `deviation`; None never counts
    drifts: MeshTables | None = None  # in a game without an end
    schedule: Schedule | None = None  # the policy's summary under the flow
    is_own_response: bool = False  # whether the `deviation` is the policy, up to a slight error
    confirmed: bool = True  # if not, the figures share the errors of a mesh that was never checked
    stable: bool | None = None  # under damped best responses, if that is known


class Solver(pl.LightningModule, ABC):
    """The representative agent. It improves `policy` against the frozen belief `field`.

    A subclass says what it `supports`, takes a `training_step`, assesses itself in
    `end_iteration`, and saves an explicit state. Call `begin` or `restore` before training.
    """

    name: ClassVar[str]
    state_name: ClassVar[str] = ""  # of its saved state, where two routes share a `name`
    differentiates: ClassVar[bool] = False  # whether autograd always runs through the game
    simulates_value: ClassVar[bool] = False  # whether `value` is a mean of simulated payoffs
    supports: ClassVar[Feature]
    remedies: ClassVar[Mapping[Feature, str]] = {}  # for features that it does not support
    activity: ClassVar[str] = "learning"  # what its progress bar says
    advice: ClassVar[str]  # what to try if it diverges
    makes_policy: ClassVar[bool] = False  # whether it builds and checks one of any kind by itself
    iterations_per_checkpoint: ClassVar[int] = 1
    alternative: ClassVar[str] = "solver=auto"  # what to try if simulation contradicts it
    field: MeanField

    def __init__(self, task: Task, simulators: Mapping[str, Simulator], policy: Policy) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.task = task
        self.settings = task.settings
        self.temperature_factor = 1.0  # in the present outer iteration
        self._next_factor = 1.0
        self._own_temperature = temperature_at(task.entropy, 0.0)
        self.policy = policy
        self.seed = task.seed
        self.inner_steps = task.settings.inner_steps or 1
        self.simulator = next(iter(simulators.values()))
        self.usage = self.simulator.usage
        for simulator in simulators.values():
            simulator.usage = self.usage
        self.simulators = simulators
        self.market = Market.of(models_of(simulators), task.planning)
        self.iterations = self.steps = 0
        self.assessment: Assessment | None = None
        self.halt = BY_CALLBACK  # the cause, if training ends without a `stop_reason`

    @classmethod
    def default_policy(cls, problem: Problem) -> Policy:
        """Return the policy to learn where the game's own choice does not suit this solver."""
        return AutoPolicy()

    @classmethod
    def default_optimizer(cls, problem: Problem, policy: Policy) -> Any:
        """Return the optimizer that suits `policy`, if the solver takes one."""
        return None

    @staticmethod
    def objections(task: Task) -> list[Conflict]:
        """List the values that the solver refuses, beyond the features that it lacks."""
        return []

    @staticmethod
    def memory(task: Task, layout: Layout, sizes: Mapping[str, int]) -> dict[str, int]:
        """Estimate the bytes that a run with these `sizes` needs, by the key that drives them."""
        return {}

    @abstractmethod
    def begin(self, start: WarmStart | None) -> None:
        """Choose the first policy and the first belief."""

    @abstractmethod
    def population(
        self, generator: torch.Generator, previous: MeanField | None = None, lagged: bool = False
    ) -> MeanField:
        """Return the flow of agents who all follow the current policy."""

    @abstractmethod
    def end_iteration(self, field: MeanField, gap: Tensor) -> Assessment:
        """Take up the new belief, which is `gap` from the last, and judge the answer so far."""

    @abstractmethod
    def answer(self) -> Policy:
        """Return a copy of the policy as of the last whole outer iteration, or the initial one."""

    @abstractmethod
    def value(self, population: str = "") -> float:
        """Return the solver's own figure for the payoff, in the last outer iteration."""

    @abstractmethod
    def exhausted(self) -> str | None:
        """Name the cap that the run has reached, if any."""

    @abstractmethod
    def limit(self, tolerance: float) -> Limit | None:
        """Say what keeps the error estimate above `tolerance`, unless it is only the budget."""

    @abstractmethod
    def save_state(self) -> State:
        """Return what a checkpoint must hold besides the state that all solvers have."""

    @abstractmethod
    def load_state(self, state: State) -> None:
        """Take up what `save_state` returned."""

    def joint_assessment(self) -> Assessment | None:
        """Judge the answer, if its own step has moved the crowds too, so that no update follows."""
        return None

    @property
    def entropy(self) -> Regulariser:
        """The run's regulariser, at the temperature of the present outer iteration."""
        own = self.task.entropy
        return Annealed(own, self.temperature_factor) if self.is_annealed else own

    @entropy.setter
    def entropy(self, other: object) -> None:
        raise SettingError("entropy", type(other).__name__, _BY_ANNEAL)

    @property
    def is_annealed(self) -> bool:
        """Whether the temperature is another than the run's own, so that no error is known."""
        return self.temperature_factor != 1

    def anneal(self, factor: float) -> None:
        """Take the coming outer iteration at `factor` times the regulariser's temperature."""
        check_number("factor", factor, above=0)
        if not self.task.entropy.exploring:
            raise SettingError("lambda_se", 0, "annealing needs a temperature; give one")
        self._next_factor = float(factor)

    def on_train_batch_start(self, batch: object, index: int) -> None:
        if index:
            return
        if temperature_at(self.task.entropy, 0.0) != self._own_temperature:
            raise SettingError("entropy", type(self.task.entropy).__name__, _BY_ANNEAL)
        factor, self._next_factor = self._next_factor, 1.0
        if factor != self.temperature_factor:
            self._set_factor(factor)
            self.on_temperature_change()

    def on_temperature_change(self) -> None:
        """Go on under `entropy`, which has changed, and forget what was known of the error."""

    def _set_factor(self, factor: float) -> None:
        self.temperature_factor = factor
        for simulator in self.simulators.values():
            simulator.regularise(self.entropy)

    @property
    def is_worth_drawing(self) -> bool:
        """Whether this outer iteration's policy is to be summed up, which takes some time."""
        return True

    def exploitabilities(self) -> dict[str, float] | None:
        """Return each population's exploitability, if the solver has a cheap way to it."""
        return None

    def final_state(self) -> dict[str, Any] | None:
        """Return the state of a user's algorithm, if the run has one."""
        return None

    def iterate(self) -> Policy:
        """Return `policy`, brought up to the last inner step."""
        return self.policy

    def promised_value(self, population: str = "") -> float | None:
        """Return what the solver's Bellman equation says that its answer earns, if it has one."""
        return None

    def believe(self, field: MeanField) -> None:
        """Freeze `field` for the coming inner loop."""
        self.field = field

    def gap(self, belief: MeanField, fresh: MeanField) -> Tensor:
        """Return the `field_gap` of every population."""
        crossed = self.entropy.cross_entropy > 0
        flows = fresh.flows.items()
        return torch.cat([field_gap(belief.flows[name], flow, crossed) for name, flow in flows])

    def readings(self) -> dict[str, float]:
        """Return any other figures by which to follow the last outer iteration."""
        return {}

    def standard_errors(self, population: str = "") -> tuple[Schedule, float] | None:
        """Return the standard errors of the answer's table, and their degrees of freedom."""
        return None

    def hints(self) -> Hints:
        """Tell the evaluation how finely to check the answer."""
        return Hints()

    def conclude(self) -> dict[str, Conclusion]:
        """Return each population's figures, if the solver can compute them without sampling."""
        return {}

    def stall(self) -> str | None:
        """Say why a solver of another kind would do better, if this one has seen a reason."""
        return None

    def default_tolerance(self) -> float | None:
        """Return the error estimate that would end the run now, if the user asked for nothing."""
        return DEFAULT_TOLERANCE

    def may_stop(self) -> bool:
        """Tell whether the error estimate is mature enough to end the run."""
        return True

    def within(self, tolerance: float) -> bool:
        """Tell whether the error estimate is that small, and the belief matches the population."""
        error, gap, _ = self.assessment or Assessment(None)
        close = error is not None and error <= min(tolerance, LOOSEST_TOLERANCE)
        return close and gap <= LARGEST_GAP

    def stop_reason(self) -> str | None:
        """Name the setting that ends the run now, or return None to go on."""
        tolerance = self.settings.tolerance
        if tolerance is None and self.settings.outer_iterations is None:
            tolerance = self.default_tolerance()
        if (
            tolerance is not None
            and self.may_stop()
            and self.within(self.task.sharpened(tolerance))
        ):
            return "tolerance"
        return self.exhausted()

    def unless_fixed(self, reason: str | None) -> str | None:
        """Return the solver's own `reason` to stop, unless `outer_iterations` overrules it.

        That is the run's length. Only a tolerance or a cap that the user has set shortens it.
        """
        if self.settings.outer_iterations is None:
            return reason
        asked_for = reason == "tolerance" and self.settings.tolerance is not None
        return reason if asked_for else None

    def own_limit(self) -> Limit | None:
        """Say what keeps the run from converging in the solver's own view, if anything does."""
        if self.within(self.settings.bar):
            return None
        cap = self.stop_reason()
        budget = Limit("budget", f"raise {cap}") if cap else self.halt.limit
        if self.is_annealed:
            ended = f"it ended at {self.temperature_factor:.3g} times its temperature"
            return Limit("budget", f"{ended}; anneal to 1 sooner, or {budget.remedy}")
        return self.limit(self.settings.bar) or budget

    def reached(self, default_transitions: float = math.inf) -> str | None:
        """Name the one of `caps` that the run has reached, if any."""
        most_iterations, most_transitions = caps(self.settings, default_transitions)
        if self.iterations >= most_iterations:
            return "outer_iterations"
        return "max_transitions" if self.transitions >= most_transitions else None

    @property
    def error_estimate(self) -> float | None:
        """The solver's own estimate of its relative error, once it has one."""
        return self.assessment.error if self.assessment else None

    @property
    def flow_error(self) -> float:
        """The error that a mesh leaves in the flow, if `error_estimate` does not count it."""
        return 0.0

    @property
    def prices(self) -> Tensor | None:
        """The present prices [N, p], if the game has any."""
        return torch.from_numpy(self.market.prices) if self.market else None

    def take_prices(self, start: WarmStart | None) -> None:
        """Begin at the prices of any earlier answer."""
        if self.market and start:
            policy = next(iter(policies_of(start.policy).values()))
            prices = self.market.prices
            prices[:, : self.market.count] = as_array(cast(StepwisePolicy, policy).prices)
            self.market.prices = prices

    @property
    def transitions(self) -> int:
        """The time steps of all trajectories whose reward was returned."""
        return self.usage.trajectories * self.simulator.steps

    def train_dataloader(self) -> range:
        return range(self.inner_steps)

    def step_optimizer(self) -> None:
        """Step through Lightning's wrapper, without which no checkpoint would be written."""
        optimizer = self.optimizers()
        assert not isinstance(optimizer, list)
        optimizer.step()

    def progress(self) -> State:
        """Return the state between two outer iterations."""
        return {
            **COUNTS.dump(self),
            **USAGE.dump(self.usage),
            "layout": self.policy.layout.state_dict(),
            "mean_field": self.field.state_dict(),
            "assessment": ASSESSMENT.dump(self.assessment),
            "solver": versioned(self.state_name or self.name, self.save_state()),
            "market": self.market and self.market.save_state(),
            "temperature_factors": (self.temperature_factor, self._next_factor),
        }

    def restore(self, checkpoint: Checkpoint) -> None:
        """Take up a checkpoint. Lightning restores its own loops and the torch optimizer."""
        self.policy.load_state_dict(checkpoint.policy)
        self.restore_progress(checkpoint.progress)

    def restore_progress(self, saved: State) -> None:
        """Take up what `progress` returned."""
        factor, self._next_factor = saved["temperature_factors"]
        self._set_factor(factor)
        COUNTS.restore(self, saved)
        self.assessment = ASSESSMENT.parse(Assessment, saved["assessment"])
        if self.market:
            self.market.load_state(saved["market"])
        self.load_state(saved["solver"]["state"])
        USAGE.restore(self.usage, saved)  # without any work that the loading has repeated
        self.believe(MeanField.from_state_dict(saved["mean_field"], self.simulator.device))

    def initial_belief(self, warm: bool) -> MeanField:
        """Return the first policy's flow, or unless it is `warm` its first crowd held at m⁰."""
        field = self.population(stream(self.seed, "population", 0))
        return field if warm else field.held_at(self.initial_beliefs)

    @property
    def initial_beliefs(self) -> dict[str, float]:
        """The mean m⁰ of each population that has an `initial_belief`."""
        beliefs = {name: simulator.initial_belief for name, simulator in self.simulators.items()}
        return {name: belief for name, belief in beliefs.items() if belief is not None}


def caps(settings: Settings, default_transitions: float) -> tuple[int, float]:
    """Return the most outer iterations and transitions that a run may take."""
    if settings.outer_iterations is not None:
        return settings.outer_iterations, settings.max_transitions or math.inf
    return _MOST_ITERATIONS, settings.max_transitions or default_transitions


class MeanFieldUpdate(pl.Callback):
    """The population: line 12 of Algorithm 1. All agents follow the policy.

    The run ends here too, between two outer iterations, where it can be resumed exactly.
    """

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        solver = cast(Solver, pl_module)
        solver.assessment = solver.joint_assessment() or self._update(solver)
        if solver.is_annealed:
            solver.assessment = solver.assessment._replace(error=None)
        solver.iterations += 1
        solver.task.stopwatch.iterated = True
        if solver.stop_reason():
            trainer.should_stop = True
        elif solver.task.runs_out_of_time():
            solver.halt = OUT_OF_TIME
            trainer.should_stop = True

    @staticmethod
    def _update(solver: Solver) -> Assessment:
        rule = solver.task.mean_field
        belief = solver.field
        iteration = solver.iterations + 1
        generator = stream(solver.seed, "population", iteration)
        fresh = solver.population(generator, belief if rule.remembers else None, rule.lagged)
        gap = solver.gap(belief, fresh)
        if not gap.isfinite().all():
            raise DivergenceError("the population's states are not finite")
        flows = {
            name: rule.combine(belief.flows[name], flow, iteration, generator)
            for name, flow in fresh.flows.items()
        }
        for flow in flows.values():
            if not (isinstance(flow, MeanField) and len(flow) == len(fresh)):
                remedy = "its combine must return a MeanField of the same steps"
                raise SettingError("mean_field", type(rule).__name__, remedy)
        return solver.end_iteration(MeanField.joint(flows), gap)
