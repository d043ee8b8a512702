"""The shell of an `Algorithm`: the Lightning module that takes its steps, and judges its policy."""

import copy
import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from mfgtorch.algorithms import states
from mfgtorch.algorithms.base import Algorithm, AlgorithmState
from mfgtorch.algorithms.best_responses import BestResponses
from mfgtorch.algorithms.mdp import MeanFieldMDP
from mfgtorch.algorithms.policies import is_table, joined
from mfgtorch.equilibrium import (
    BEYOND_NAMED_POLICIES,
    DEFAULT_TOLERANCE,
    FEEDBACK,
    Assessment,
    Conclusion,
    Conflict,
    Feature,
    Limit,
    Solver,
    Task,
    WarmStart,
)
from mfgtorch.errors import DivergenceError, MfgError, SettingError, summary, warn_caller
from mfgtorch.games import Problem
from mfgtorch.policies import Borrowed, FunctionPolicy, GridPolicy, Policy, policies_of
from mfgtorch.population import MeanField
from mfgtorch.randomness import seeded_globally
from mfgtorch.simulation import Simulator
from mfgtorch.solvers.grid.conclusion import conclude
from mfgtorch.solvers.grid.equilibrium.logit.game import LogitGame
from mfgtorch.solvers.grid.equilibrium.logit.stakes import Stakes
from mfgtorch.solvers.grid.equilibrium.logit.tuning import TUNING as LOGIT_TUNING
from mfgtorch.solvers.grid.exploitability import Figures
from mfgtorch.solvers.grid.reach import why_no_grid
from mfgtorch.solvers.grid.solver import GridSolver
from mfgtorch.solvers.grid.step.base import SearchEffort
from mfgtorch.solvers.grid.tuning import TUNING
from mfgtorch.storage.checkpoint import Checkpoint
from mfgtorch.storage.records import State

_CHECKS = 8  # while the count of iterations doubles, since one can cost more than a step
_OWN_STEP = "an algorithm takes its own steps; remove one of the two"


class AlgorithmSolver(Solver):
    """One outer iteration is one step of the run's algorithm.

    The error is the distance from the best response, enlarged for the crowd's reaction. With finite
    actions and no entropy a policy is not unique, so there it is the exploitability over the stake.
    """

    name = "algorithm"
    state_name = "algorithm"
    activity = "by its algorithm"
    advice = "Shorten the algorithm's steps"
    alternative = "algorithm=auto"
    makes_policy = simulates_value = True
    supports = (
        Feature.GAME | Feature.COMMON_NOISE | Feature.SAMPLED | Feature.TSALLIS
        | Feature.GRID_REFERENCE | BEYOND_NAMED_POLICIES & ~(Feature.PLANNER | Feature.PRICES)
    )  # fmt: skip
    remedies: ClassVar = dict.fromkeys(Feature, _OWN_STEP) | {
        Feature.BLACK_BOX: "an algorithm needs a Game's functions; remove algorithm",
        Feature.ENVIRONMENT: "an algorithm needs a Game's functions; remove algorithm",
        Feature.PRICES: "an algorithm's unknown is a policy, which sets no price; remove algorithm",
        Feature.PLANNER: "an algorithm's Q-values are a selfish agent's; remove goal or algorithm",
        Feature.START: "an algorithm's init makes its first policy; remove one of the two",
        Feature.CONTINUOUS: "an algorithm keeps the game's own steps; remove one of the two",
        Feature.DEVICE: "its operators run on the CPU; place your own networks in init",
        Feature.FEW_SCENARIOS: "a best response needs more of them; raise it",
    }
    state: AlgorithmState
    _field: MeanField | None
    _figures: dict[str, Figures] | None
    _is_current: bool  # whether `policy` has been made from the present state

    def __init__(self, task: Task, simulators: Mapping[str, Simulator], policy: Policy) -> None:
        super().__init__(task, simulators, policy)
        self.problem = MeanFieldMDP.of(task, simulators)
        self._first: AlgorithmState = {}  # where its networks were, when `init` returned
        self._forget()

    @cached_property
    def algorithm(self) -> Algorithm:
        return self.task.algorithm

    def begin(self, start: WarmStart | None) -> None:
        self.state = self._called("init")
        self._first = _skeleton(self.state)
        self._attributes = states.outline(vars(self.algorithm))

    def training_step(self, batch: object, index: int) -> None:
        self.state = self._called("step", self.state)
        self._forget()
        if is_table(self.state["policy"]):  # the next step will need it, so its time counts here
            self._field = self.problem.uncounted_flow(self.state["policy"])
        self.step_optimizer()
        self.steps += 1

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """Return one that moves nothing, for Lightning to count."""
        return torch.optim.SGD([nn.Parameter(torch.zeros(()))], lr=0.0)

    def on_temperature_change(self) -> None:
        self.problem.regularise(self.entropy)
        self._figures = None

    # The crowd, which follows from the policy.

    @property
    def field(self) -> MeanField:  # type: ignore[override]
        if self._field is None:
            self._field = self.problem.uncounted_flow(self.state["policy"])
        return self._field

    def believe(self, field: MeanField) -> None:
        self._field = None

    def population(self, *_: object, **__: object) -> MeanField:
        return self.field

    def end_iteration(self, field: MeanField, gap: Tensor) -> Assessment:
        return self.joint_assessment()

    # When it ends.

    def joint_assessment(self) -> Assessment:
        settings = self.settings
        may_end = settings.outer_iterations is None or settings.tolerance is not None
        is_due = not self.steps % max(1, 2 ** self.steps.bit_length() // (2 * _CHECKS))
        return Assessment(self._error() if may_end and is_due and not self.is_annealed else None)

    def default_tolerance(self) -> float:
        if self._judges_by_stake:
            return LOGIT_TUNING.bar
        is_exact = is_table(self.state["policy"]) and self.problem.has_finite_actions
        return TUNING.tolerance[0] if is_exact else DEFAULT_TOLERANCE

    def within(self, tolerance: float) -> bool:
        if self._judges_by_stake and not self.settings.tolerance:
            tolerance = min(tolerance, LOGIT_TUNING.bar)
        return super().within(tolerance)

    def exhausted(self) -> str | None:
        return self.reached()

    def limit(self, tolerance: float) -> Limit | None:
        return None

    # Its answer.

    def value(self, population: str = "") -> float:
        value = self._figures[population].value if self._figures else None
        return math.nan if value is None else value

    @property
    def is_worth_drawing(self) -> bool:
        return self.steps.bit_count() == 1 or self.stop_reason() is not None

    def final_state(self) -> AlgorithmState | None:
        return self.state

    def exploitabilities(self) -> dict[str, float] | None:
        if self.is_annealed:  # its operators are those of another game
            return None
        return {name: figures.exploitability for name, figures in self._examined().items()}

    def readings(self) -> dict[str, float]:
        """Return the numbers in the algorithm's state."""
        numbers = {key: value for key, value in self.state.items() if _is_number(value)}
        return {f"state_{key}": float(value) for key, value in numbers.items()}

    def iterate(self) -> Policy:
        if not self._is_current:
            self.policy = _snapshot(self.problem.policy(self.state["policy"]))
            self._is_current = True
        return self.policy

    def answer(self) -> Policy:
        return copy.deepcopy(self.iterate())

    def conclude(self) -> dict[str, Conclusion]:
        if self.is_annealed:
            self.problem.regularise(self.task.entropy)
        else:
            self.assessment = Assessment(self._error())
        policy = self.iterate()
        if not is_table(self.state["policy"]):
            return {}

        tables = self.problem.tables
        assert isinstance(policy, GridPolicy)
        effort = SearchEffort(TUNING.roughly, scan=True, stepwise=True)
        with torch.no_grad(), np.errstate(all="ignore"), tables.mdp.on_trial():
            answer = tables.answer(policy)
            conclusions = conclude(tables.mdp, answer, policy, self.settings.particles, effort)
        # On its own mesh a best response shows no error of that.
        changes: dict[str, Any] = {"confirmed": not tables.mdp.has_lines}
        if self._judges_by_stake:
            changes |= {"stake": self._stake, "residual": None}
        return {name: each._replace(**changes) for name, each in conclusions.items()}

    @property
    def iterations_per_checkpoint(self) -> int:  # type: ignore[override]
        return GridSolver.iterations_per_checkpoint if is_table(self.state["policy"]) else 1

    # Checkpoints.

    def state_dict(self, *positional: Any, **named: Any) -> Any:
        self.iterate()
        return super().state_dict(*positional, **named)

    def save_state(self) -> State:
        now = states.outline(vars(self.algorithm))
        changed = [name for name, each in now.items() if each != self._attributes.get(name)]
        return {"state": states.saved(self.state, self._first), "changed": changed}

    def restore(self, checkpoint: Checkpoint) -> None:
        self.begin(None)
        self.restore_progress(checkpoint.progress)
        self.iterate()  # Lightning loads the same weights into it

    def load_state(self, state: State) -> None:
        for name in state["changed"]:
            what = f"{type(self.algorithm).__name__}.step has changed self.{name}"
            warn_caller(f"{what}, which a resumed run has lost; keep it in the state")
        if self.is_annealed:
            self.on_temperature_change()
        self.state = states.restored(state["state"], self.state, self.problem.layout)

    @classmethod
    def default_policy(cls, problem: Problem) -> Policy:
        return GridPolicy()

    @staticmethod
    def objections(task: Task) -> list[Conflict]:
        return [(task.solver_setting == "learner", "solver", "learner", _OWN_STEP)]

    # Its own workings.

    def _forget(self) -> None:
        """Drop all that was worked out for the last policy."""
        self._field = None
        self._figures = None
        self._is_current = False

    def _called(self, method: str, *state: AlgorithmState) -> AlgorithmState:
        """Call the algorithm's `init` or `step`, and check what it returns."""
        name = type(self.algorithm).__name__
        with seeded_globally(self.seed, method, self.steps if state else 0), torch.enable_grad():
            new = getattr(self.algorithm, method)(self.problem, *state)
        if not (isinstance(new, Mapping) and "policy" in new):
            what = f"the keys {list(new)}" if isinstance(new, Mapping) else type(new).__name__
            remedy = f'its {method} returned {what}; return a dict with the key "policy"'
            raise SettingError("algorithm", name, remedy)
        policy = new["policy"]
        if isinstance(policy, Tensor) and policy.isnan().any() and state:
            barred = is_table(policy) and not self.problem.tables.allowed.all()
            hint = ", perhaps since an action that is not allowed has the Q-value -∞" * barred
            raise DivergenceError(f"the policy of {name}.step is not finite{hint}")
        return dict(new)

    def _examined(self) -> dict[str, Figures]:
        if self._figures is None:
            self._figures = self.problem.examine(self.state["policy"])
        return self._figures

    def _error(self) -> float | None:
        try:
            figures = self._examined().values()
        except DivergenceError:  # a poor policy may lead to where the game is not finite
            return None
        if self._judges_by_stake:
            error = sum(each.exploitability for each in figures) / (self._stake + 1e-300)
        else:
            error = FEEDBACK * max(each.residual for each in figures)
        return error if math.isfinite(error) else None

    @cached_property
    def _judges_by_stake(self) -> bool:
        is_pure = self.problem.has_finite_actions and not self.entropy.exploring
        return is_pure and not why_no_grid(self.task.problem)

    @cached_property
    def _stake(self) -> float:
        mdp = self.problem.tables.mdp
        with torch.no_grad(), np.errstate(all="ignore"), mdp.on_trial():
            return Stakes.of(LogitGame(mdp)).exploitability


class UpdateRuleSolver(AlgorithmSolver):
    """Best responses on the grid, of which the run's `mean_field` rule takes its share."""

    name = "grid"
    activity = GridSolver.activity
    alternative = "mean_field=self_consistent"
    advice = GridSolver.advice
    supports = AlgorithmSolver.supports & ~Feature.COMMON_NOISE | Feature.UPDATE_RULE
    remedies: ClassVar = dict.fromkeys(
        (Feature.PRICES, Feature.PLANNER, Feature.START, Feature.CONTINUOUS),
        "on a grid it rules out a mean_field; remove that, or use solver=learner",
    )

    @cached_property
    def algorithm(self) -> Algorithm:
        return BestResponses(self.task.mean_field)

    @staticmethod
    def objections(task: Task) -> list[Conflict]:
        return GridSolver.objections(task)

    def final_state(self) -> None:
        return None


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) or (isinstance(value, Tensor) and not value.ndim)


def _skeleton(value: Any) -> Any:
    """Copy the dicts and lists of a state, since a step may change them in place."""
    if isinstance(value, Mapping):
        return {key: _skeleton(each) for key, each in value.items()}
    return [_skeleton(each) for each in value] if isinstance(value, list | tuple) else value


def _snapshot(policy: Policy) -> Policy:
    """Return a policy that later steps leave as it is."""
    parts = {}
    for name, part in policies_of(policy).items():
        if isinstance(part, FunctionPolicy) and isinstance(part.function, Borrowed):
            parts[name] = FunctionPolicy(_copied(part.function.function))
            parts[name].build(part.layout)
    return (joined(parts, policy.layout) if parts else copy.deepcopy(policy)).requires_grad_(False)


def _copied(function: Any) -> Any:
    try:
        return copy.deepcopy(function)
    except Exception as error:
        what = f"the algorithm's policy could not be copied: {summary(error)}"
        raise MfgError(f"{what}; let it hold only what it needs in order to act") from error
