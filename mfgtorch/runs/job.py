"""Everything that defines a run, checked as a whole."""

import math
from dataclasses import dataclass
from typing import cast

from mfgtorch.entropy import check_contract, is_tsallis
from mfgtorch.equilibrium import TRAINING_SHARE, Conflict, Feature, Solver, Task
from mfgtorch.errors import SettingError, check_choice, check_count, check_instance
from mfgtorch.evaluation.options import Evaluation
from mfgtorch.games import (
    BlackBox,
    Environment,
    Game,
    Populations,
    Tabular,
    games_of,
    is_stationary,
    steps_of,
)
from mfgtorch.model import (
    check_declarations,
    check_regularised,
    exit_cause,
    has_varying_bounds,
    price_box,
)
from mfgtorch.policies import FunctionPolicy, NeuralPolicy, Policy, StepwisePolicy
from mfgtorch.runs.choice import beyond_named_policies, demands_of
from mfgtorch.runs.limits import bytes_needed, check_limits
from mfgtorch.runs.trained import Start
from mfgtorch.solvers.fitted_q.budget import least_paths
from mfgtorch.solvers.fitted_value.solver import FittedValueSolver
from mfgtorch.solvers.grid.reach import is_tabular, why_no_grid
from mfgtorch.solvers.grid.solver import GridSolver
from mfgtorch.solvers.policy_gradient.network.solver import NetworkSolver

NOT_ON_GRID = "solver=grid has no use for it; remove it, or use solver=learner"
OWN_POLICY = "an algorithm makes its own policy; remove one of the two"
GOALS = ("nash", "planner")
_MOST_PRICES = 2048  # their Jacobian is dense


@dataclass(frozen=True)
class Job(Task):
    """The parts of a run. Building one refuses any that do not fit together."""

    solver: type[Solver]
    evaluate: Evaluation
    start: Start | None = None

    def __post_init__(self) -> None:
        wanted = "an instance of a Game or BlackBox subclass, or an Environment"
        check_instance("model", self.problem, Game | BlackBox | Environment | Populations, wanted)
        _check_complete(self.policy)
        check_count("seed", self.seed, least=0)
        check_instance("continuous", self.continuous, bool, "true or false")
        check_choice("goal", self.goal, GOALS)
        check_declarations(self.problem)
        check_contract(self.entropy)
        self._check_index()
        # Where a network may take their place, the size of fitted values is no reason to refuse.
        self._check_limits(NetworkSolver if self.may_use_network else self.solver)
        check_regularised(self.problem, self.entropy)
        for conflicts in (self._of_problem, self._of_policy, self._of_solver):
            for broken, key, value, remedy in conflicts():
                if broken:
                    raise SettingError(key, value, remedy)

    def check_size(self, note: str) -> None:
        """Refuse a run that is too large for the solver that it has, with a further `note`."""
        try:
            self._check_limits(self.solver)
        except SettingError as error:
            raise SettingError(error.key, error.value, f"{error.remedy}; {note}") from None

    def check_time(self) -> None:
        """Refuse to begin this job, which serves another, if the call's time is up."""
        if self.runs_out_of_time():
            remedy = "the time was up; raise it, or resume the run"
            raise SettingError("max_seconds", self.settings.max_seconds, remedy)

    def _check_index(self) -> None:
        entropy = self.entropy
        if is_tsallis(entropy) and Feature.TSALLIS not in self.solver.supports:
            reason = why_no_grid(self.problem) or "remove the settings that ask for a learner"
            raise SettingError("q", entropy.q, f"only the grid serves any q but 1; {reason}")

    def _check_limits(self, solver: type[Solver]) -> None:
        for name, game in games_of(self.problem).items():
            check_limits(self, solver, game, max(self.evaluate.players, default=0), name)

    @property
    def may_use_network(self) -> bool:
        """Whether its solver is that of fitted values, and no setting rules out a network."""
        if self.solver is not FittedValueSolver or self.optimizer:
            return False
        demands = demands_of(self.problem, self.goal, self.settings, self.mean_field, self.entropy)
        return all(feature in NetworkSolver.supports for feature in demands)

    @property
    def fitted_bytes(self) -> int:
        """The memory that fitted values would need, for the largest population."""
        games = games_of(self.problem).values()
        return max(bytes_needed(self, FittedValueSolver, game) for game in games)

    @property
    def warm(self) -> bool:
        return self.start is not None

    @property
    def compares_goals(self) -> bool:
        """Whether the game is solved for the other goal too."""
        return self.planning if self.evaluate.anarchy is None else self.evaluate.anarchy

    @property
    def taped(self) -> bool:
        """Whether autograd runs through the game."""
        return self.solver.differentiates or bool(self.optimizer and self.optimizer.taped)

    def _of_problem(self) -> list[Conflict]:
        """List the settings that this kind of problem rules out, under any solver."""
        problem, settings, evaluate = self.problem, self.settings, self.evaluate
        opaque, budget = isinstance(problem, BlackBox | Environment), settings.max_trajectories
        planner = ("goal", "planner") if self.planning else ("evaluate.anarchy", "true")
        plans, beyond_grid = self.planning or self.compares_goals, why_no_grid(problem)
        tabular = any(isinstance(game, Tabular) for game in games_of(problem).values())
        return [
            (
                plans and opaque,
                *planner, "a planner differentiates a Game's functions, and this is a black box",
            ),
            (
                plans and isinstance(problem, Populations),
                *planner, "a planner for several populations would need their weights; remove it",
            ),
            (
                plans and self.entropy.cross_entropy > 0,
                *planner, "a planner can raise the cross-entropy without bound; use entropy=se",
            ),
            (
                bool(evaluate.reference and beyond_grid),
                "evaluate.reference", "grid", f"{beyond_grid}; remove the setting",
            ),
            (
                (settings.scenarios or 1) > 1 and not getattr(problem, "common_dim", 0),
                "scenarios", settings.scenarios, "this game has no common noise; remove it",
            ),
            (
                self.warm and evaluate.time_step,
                "evaluate.time_step", "true",
                "the finer game cannot take the start, so it may end elsewhere; remove one",
            ),
            (
                budget is not None and not opaque,
                "max_trajectories", budget,
                "it is for a black box or an environment; cap a game with max_transitions",
            ),
            *(self._of_simulator() if opaque else self._of_economy(planner if plans else None)),
            *(self._of_tabular() if tabular else []),
            *(self._of_continuous() if self.continuous else []),
        ]  # fmt: skip

    def _of_economy(self, planner: tuple[str, str] | None) -> list[Conflict]:
        """List what a game without an end, with prices or with bounds that vary rules out."""
        problem, players, box = self.problem, self.evaluate.players, price_box(self.problem)
        causes = {
            "T = inf": is_stationary(problem),
            "a price_space": box is not None,
            "action_bounds that vary": any(map(has_varying_bounds, games_of(problem).values())),
        }
        cause, prices = next(filter(causes.get, causes), None), len(box.low) if box else 0
        unserved = f"it is not yet available in a game with {cause}; remove it"
        return [
            *self._of_planner(planner, cause),
            (bool(cause and players), "evaluate.players", list(players), unserved),
            (
                bool(planner) and causes["action_bounds that vary"] and self.entropy.q != 1,
                "q", self.entropy.q,
                "where action_bounds vary, a planner needs Shannon's entropy; give q=1",
            ),
            (
                prices * steps_of(problem) > _MOST_PRICES,
                "model.N", steps_of(problem),
                f"a run has room for {_MOST_PRICES:,} prices over all steps; lower it",
            ),
        ]  # fmt: skip

    def _of_planner(self, planner: tuple[str, str] | None, cause: str | None) -> list[Conflict]:
        """List what a `planner` rules out in a game with this `cause` of limits."""
        game = self.problem
        if not (planner and cause and isinstance(game, Game)):
            return []
        return [
            (
                self.solver is not GridSolver,
                *planner, f"with {cause} only the grid plans; remove it, or use solver=grid",
            ),
            (
                is_stationary(game) and exit_cause(game) is not None,
                *planner,
                "where entrants replace those who leave, a planner would need their weights; "
                "remove it",
            ),
            (
                is_tabular(game) and price_box(game) is not None,
                *planner,
                "with finite states and actions no best response follows a price smoothly; "
                "remove it, or compute the price from the crowd",
            ),
        ]  # fmt: skip

    def _of_continuous(self) -> list[Conflict]:
        """List what has no meaning in continuous time, or cannot be given more steps."""
        evaluate, budget = self.evaluate, self.settings.max_trajectories
        asked = {"players": list(evaluate.players), "reference": evaluate.reference}
        asked["time_step"] = "true" if evaluate.time_step else None
        euler = "it is for the game's own steps, and not for continuous=true; remove one"
        return [
            *((bool(value), f"evaluate.{key}", value, euler) for key, value in asked.items()),
            (
                isinstance(self.problem, Environment),
                "continuous", "true", "an environment's steps are its own; remove it",
            ),
            (
                budget is not None,
                "continuous", "true", "its finer runs would pass max_trajectories; remove one",
            ),
        ]  # fmt: skip

    def _of_tabular(self) -> list[Conflict]:
        """List the settings that an MFGLib environment rules out."""
        players = self.evaluate.players
        steps = "an MFGLib environment's steps are its own; remove it"
        alone = "an MFGLib environment reads one crowd at a time; write the game with mfg.Finite"
        return [
            (self.continuous, "continuous", "true", steps),
            (self.evaluate.time_step, "evaluate.time_step", "true", steps),
            (bool(players), "evaluate.players", list(players), alone),
        ]

    def _of_simulator(self) -> list[Conflict]:
        """List the settings that a black box or an environment rules out."""
        settings, players = self.settings, self.evaluate.players
        played, budget = isinstance(self.problem, Environment), settings.max_trajectories
        kind = "an environment" if played else "a black box"
        agents = cast(Environment, self.problem).agents if played else 1
        least = math.ceil(least_paths(agents) / TRAINING_SHARE)
        return [
            (
                (budget or least) < least,
                "max_trajectories", budget,
                f"one step of learning needs more; give at least {least}",
            ),
            (
                bool(self.evaluate.every and budget),
                "evaluate.every", self.evaluate.every,
                "its measurements would pass max_trajectories; remove one",
            ),
            (settings.compile, "compile", "true", f"{kind} runs its own loop; remove the setting"),
            (
                settings.actions != "relaxed",
                "actions", settings.actions, f"{kind} decides this; remove the setting",
            ),
            (bool(players), "evaluate.players", list(players), f"needs a Game, not {kind}"),
            (
                played and self.evaluate.time_step,
                "evaluate.time_step", "true", "an environment's steps are its own; remove it",
            ),
            (
                self.evaluate.time_step and budget is not None,
                "evaluate.time_step", "true",
                "its second run would pass max_trajectories; remove one",
            ),
        ]  # fmt: skip

    def _of_policy(self) -> list[Conflict]:
        """List the policy and the optimizer, if the game is beyond a named policy."""
        cause = beyond_named_policies(self.problem, self.goal)
        small = isinstance(self.policy, NeuralPolicy)
        return [
            (
                isinstance(self.policy, FunctionPolicy),
                "policy", "FunctionPolicy", "no solver trains it; pass its result as start=",
            ),
            (
                small and self.policy.features is not None,
                "policy.features", "a function",
                "the small network cannot read it; remove knots, initial_variance and any "
                "optimizer settings",
            ),
            (
                bool(cause) and not isinstance(self.policy, StepwisePolicy),
                "policy", type(self.policy).__name__,
                f"its solver cannot handle {cause}; use policy=auto, with no optimizer settings",
            ),
            (
                bool(cause and self.optimizer),
                "optimizer", type(self.optimizer and self.optimizer.estimator).__name__,
                f"it cannot handle {cause}; remove the optimizer settings",
            ),
        ]  # fmt: skip

    def _of_solver(self) -> list[Conflict]:
        """List the solver's own objections, and then the features that it lacks."""
        solver = self.solver
        demands = demands_of(self.problem, self.goal, self.settings, self.mean_field, self.entropy)
        if self.optimizer:
            demands[Feature.OPTIMIZER] = "optimizer", type(self.optimizer.estimator).__name__
        if self.start:
            demands[Feature.START] = "start", self.start.name
        if self.evaluate.reference:
            demands[Feature.GRID_REFERENCE] = "evaluate.reference", self.evaluate.reference
        if self.continuous:
            demands[Feature.CONTINUOUS] = "continuous", "true"
        lacking = [feature for feature in demands if feature not in solver.supports]
        return [
            *solver.objections(self),
            *((True, *demands[each], solver.remedies.get(each, NOT_ON_GRID)) for each in lacking),
        ]


def _check_complete(policy: Policy) -> None:
    kind, names = type(policy), ("shapes", "mean")
    if kind.__hash__ is None:
        raise SettingError("policy", kind.__name__, "a torch module needs @dataclass(eq=False)")
    missing = [name for name in names if getattr(kind, name) is getattr(Policy, name)]
    if missing and not isinstance(policy, StepwisePolicy):
        remedy = f"it lacks {', '.join(missing)}; for a network of your own, use NetworkPolicy"
        raise SettingError("policy", kind.__name__, remedy)
