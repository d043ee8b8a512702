"""A game's own operators: the flow of a policy, the best response to a flow, and what it gains."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from mfgtorch.algorithms import responses
from mfgtorch.algorithms.measures import examined, largest_gain
from mfgtorch.algorithms.policies import as_policy, is_table, joined
from mfgtorch.algorithms.tables import TableFlow, Tables
from mfgtorch.entropy import Regulariser, temperatures_of
from mfgtorch.equilibrium import MOST_STEPS, Hints, SelfConsistent, Settings, Task, trained
from mfgtorch.errors import (
    DivergenceError,
    MfgError,
    SettingError,
    check_choice,
    check_count,
    check_instance,
    warn_caller,
)
from mfgtorch.evaluation.deviation import Interval
from mfgtorch.evaluation.studies import studies_of
from mfgtorch.games import Game, Populations, Problem, steps_of
from mfgtorch.inputs import as_numbers
from mfgtorch.model import box_of, check_declarations, check_regularised, price_box, thawed
from mfgtorch.policies import GridPolicy, Layout, Policy, policies_of
from mfgtorch.population import MeanField
from mfgtorch.randomness import stream
from mfgtorch.simulation import GameSimulator, Simulator, joint_layout, models_of, simulate_forward
from mfgtorch.solvers.grid import starts
from mfgtorch.solvers.grid.exploitability import Figures
from mfgtorch.solvers.grid.played import PolicyRule
from mfgtorch.solvers.grid.reach import is_tabular, why_no_grid
from mfgtorch.solvers.grid.solver import GridSolver
from mfgtorch.torch_state import plain_torch

_MOST_AGENTS = 2**22
_PARTICLES = 4  # times those of a run, since a flow is simulated only once


class MeanFieldMDP:
    """The operators of `game` under `entropy`, which by default is the game's own.

    A **policy** is one of mfgtorch's; a table [N, S, A] of probabilities; or a function or network
    `(step, x)` that maps states [n, d] to actions [n, k] or to a torch distribution. For
    `Populations` it may be a dict of such functions by name.

    **Tables** need a game within the grid's reach. Real states and actions are then replaced by
    points around the equilibrium, which the grid finds first. Several populations stand one after
    the other along S, in their `rows`.

    `prices` [N, p] are held fixed in a game that has any. Without them, a policy of mfgtorch's
    brings its own. `settings` and `seed` are as in `solve`.

    >>> import mfgtorch as mfg
    >>> problem = mfg.MeanFieldMDP(mfg.Epidemic(N=25))
    >>> policy = problem.uniform()
    >>> policy.shape, round(problem.exploitability(policy), 2)
    (torch.Size([25, 3, 2]), 3.09)
    """

    _prices: Tensor | None = None

    def __init__(
        self,
        game: Game | Populations,
        entropy: Regulariser | None = None,
        *,
        prices: Any = None,
        settings: Settings | None = None,
        seed: int = 0,
    ) -> None:
        check_instance("game", game, Game | Populations, "a Game, or Populations of them")
        entropy = game.default_entropy() if entropy is None else entropy
        check_instance("entropy", entropy, Regulariser, "an entropy, such as mfg.NoEntropy()")
        check_instance("settings", settings, Settings | None, "an mfg.Settings")
        check_count("seed", seed, least=0)
        check_declarations(game)
        if steps_of(game) > MOST_STEPS:
            raise SettingError("model.N", steps_of(game), f"give at most {MOST_STEPS:,}")
        check_regularised(game, entropy)
        settings = settings or Settings()
        if settings.device != "cpu":
            raise SettingError("device", settings.device, "these operators run on the CPU")
        task = _nash_task(thawed(game), entropy, settings, seed)
        with plain_torch():
            self._hold(task, task.simulators())
        self._prices = self._checked_prices(prices)

    @classmethod
    def of(cls, task: Task, simulators: Mapping[str, Simulator]) -> "MeanFieldMDP":
        """Return the operators of a run, which count their work on its `simulators`."""
        problem = cls.__new__(cls)
        problem._hold(task, simulators)
        return problem

    def _hold(self, task: Task, simulators: Mapping[str, Simulator]) -> None:
        own = task.settings
        # How long the run is says nothing of how long an operator may take.
        settings = Settings(
            tolerance=own.tolerance,
            particles=own.particles,
            scenarios=own.scenarios,
            actions=own.actions,
            device=own.device,
            threads=own.threads,
            progress=False,
        )
        self._task = _nash_task(task.problem, task.entropy, settings, task.seed)
        self._simulators = cast(Mapping[str, GameSimulator], simulators)
        self._models = models_of(simulators)
        self._model = next(iter(self._models.values()))
        self._usage = next(iter(simulators.values())).usage

    # What it is.

    @property
    def game(self) -> Game | Populations:
        """The game."""
        return cast(Game | Populations, self._task.problem)

    @property
    def entropy(self) -> Regulariser:
        """The regulariser."""
        return self._task.entropy

    @property
    def steps(self) -> int:
        """N, which is 1 in a game without an end."""
        return self._model.steps

    @property
    def dt(self) -> float:
        """The length δ of a step."""
        return self._model.delta

    @cached_property
    def temperatures(self) -> Tensor:
        """The temperature λ of each step, [N]. A step pays δ λ times the entropy."""
        return torch.from_numpy(temperatures_of(self.entropy, self.steps, self.dt))

    @property
    def has_finite_actions(self) -> bool:
        """Whether all actions are `Finite`, so that tables need not round them."""
        return all(model.action_space.choices for model in self._models.values())

    # The operators of any game.

    def flow(self, policy: Any) -> MeanField:
        """Return the crowds of agents who all follow `policy`, at the steps 0 … N."""
        with self._computing():
            if is_table(policy) or is_tabular(self.game):
                self._usage.count(self.tables.shape[1])
            return self.uncounted_flow(policy)

    def best_response(self, flow: MeanField) -> Policy:
        """Return the policy that earns the most against `flow`, entropy included."""
        self._check_flow(flow)
        with self._computing():
            if is_tabular(self.game) and flow.price is None:
                return self.policy(self.greedy(self.q_values(flow)))
            parts = {
                name: responses.best_response(
                    self._task, model, self.layout.of(name), flow.of(name)
                )
                for name, model in self._models.items()
            }
            return joined(parts, self.layout)

    def exploitability(self, policy: Any) -> float:
        """Return what one agent gains by the best deviation, if all others follow `policy`.

        It is the largest of several populations'. Beyond the grid's reach it is an estimate.
        """
        return max(figures.exploitability for figures in self.examine(policy).values())

    def env(
        self,
        flow: MeanField,
        agents: int | None = None,
        *,
        action_bounds: Any = None,
        autoreset_mode: Any = "NextStep",
        population: str | None = None,
    ) -> Any:
        """Return a Gymnasium vector environment of so many `agents` in `flow`, or a plain one.

        An observation is the state and then the time. A step pays δ r, and the last one the
        terminal reward too. The entropy and the discount `env.gamma` are left to the learner.
        `action_bounds` (low, high) narrows the action space, for a library that needs bounds.
        """
        try:
            from mfgtorch.algorithms.environment import AutoresetMode, GameEnv, GameVectorEnv
        except ModuleNotFoundError as error:
            raise MfgError("env needs Gymnasium; run pip install gymnasium") from error
        self._check_flow(flow)
        check_choice("population", population or "", self._models)
        name = population or ""
        model = self._models[name]
        modes = {mode.value: mode for mode in AutoresetMode}
        mode = getattr(autoreset_mode, "value", autoreset_mode)
        check_choice("autoreset_mode", mode, modes)
        if agents is not None:
            check_count("agents", agents)
            if agents > _MOST_AGENTS:
                raise SettingError("agents", agents, f"give at most {_MOST_AGENTS:,}")
        if action_bounds is not None and model.action_space.choices:
            raise SettingError("action_bounds", action_bounds, "the actions are finite; remove it")

        if self.entropy.exploring and not (model.sampled or model.action_space.choices):
            warn_caller(
                "an environment moves by the one action that was drawn, while flow and "
                "exploitability average the drift over a law; for the same game in all three, "
                'give settings=mfg.Settings(actions="sampled")'
            )
        box = (
            None
            if action_bounds is None
            else box_of("action_bounds", action_bounds, model.action_dim)
        )
        parts = self._simulators[name], flow.of(name)
        if agents is None:
            return GameEnv(GameVectorEnv(*parts, 1, AutoresetMode.DISABLED, box))
        return GameVectorEnv(*parts, agents, modes[mode], box)

    def policy(self, policy: Any) -> Policy:
        """Return any policy as one of mfgtorch's. A table is interpolated between its points."""
        with self._computing():
            if is_table(policy):
                return self.tables.policy(self.tables.checked(policy), self.layout)
            return as_policy(policy, self._models, self.layout, self._prices)

    # Tables.

    @property
    def states(self) -> Any:
        """The states of a table, [S, d]. Several populations have a dict of them."""
        return self._by_population(self.tables.states)

    @property
    def actions(self) -> Any:
        """The actions of a table, [A, k]. Several populations have a dict of them."""
        return self._by_population(self.tables.actions)

    @property
    def rows(self) -> dict[str, slice]:
        """Each population's part of the axis S."""
        return dict(self.tables.rows)

    def uniform(self) -> Tensor:
        """Return the policy that takes all allowed actions alike, [N, S, A]."""
        with self._computing():
            allowed = torch.from_numpy(self.tables.allowed).double()
        return allowed / allowed.sum(-1, keepdim=True)

    def q_values(self, flow: MeanField, policy: Any = None) -> Tensor:
        """Return δ r + β E V in `flow`, [N, S, A], for the value V of `policy` or of the best one.

        V includes the later steps' entropy. An action that is not allowed has -∞. Under relaxed
        dynamics, it is the derivative of the payoff by each real action's probability.
        """
        self._check_flow(flow)
        with self._computing():
            shares = None if policy is None else self._shares(policy, flow)
            self._usage.count(self.tables.shape[1])
            return torch.from_numpy(self.tables.q_values(flow, shares))

    def greedy(self, q: Tensor) -> Tensor:
        """Return the best policy for the Q-values `q`, [N, S, A].

        It is softmax(q / δλ), or Tsallis's law. Without entropy, the best actions share alike.
        """
        with self._computing():
            return torch.from_numpy(self.tables.greedy(self.tables.read("q", q)))

    def masses(self, flow: MeanField) -> Tensor:
        """Return the share of the agents at each state, [N + 1, S]."""
        self._check_flow(flow)
        with self._computing():
            return torch.from_numpy(self.tables.masses(flow))

    def table(self, policy: Any) -> Tensor:
        """Return any policy as the nearest table, [N, S, A]."""
        with self._computing():
            return torch.from_numpy(self._shares(policy, None))

    # What the shell of an algorithm asks too.

    @cached_property
    def layout(self) -> Layout:
        return joint_layout(self._simulators)

    @cached_property
    def tables(self) -> Tables:
        if reason := why_no_grid(self.game):
            remedy = f"tables need a grid, but {reason}; use flow, best_response and env"
            raise SettingError("model", type(self.game).__name__, remedy)
        if price_box(self.game) and self._prices is None:
            remedy = "no policy sets a price; give those that are to hold, as prices="
            raise SettingError("prices", None, remedy)
        with self._computing():
            if is_tabular(self.game):
                mdp = starts.mdp_on(
                    self._models, self.entropy, starts.scouting_meshes(self._models)
                )
                return Tables(mdp, starts.at_rest(mdp, self._prices), self._prices)
            pilot = cast(GridSolver, trained(GridSolver, self._task, self._models, self.layout))
            return Tables(replace(pilot.mdp, count=lambda cells: None), pilot.latest, self._prices)

    def uncounted_flow(self, policy: Any) -> MeanField:
        """Return the `flow`, which does not count as an algorithm's work."""
        with self._computing():
            if is_table(policy):
                return self.tables.flow(self.tables.checked(policy))
            own = self.policy(policy)
            parts = policies_of(own)
            if is_tabular(self.game) and (self._prices is not None or not price_box(self.game)):
                populations = self.tables.mdp.populations.items()
                return self.tables.flow_under({n: PolicyRule(p, parts[n]) for n, p in populations})
            task = self._task
            simulators = cast(dict[str, GameSimulator], task.simulators(self._models))
            if self._model.stationary:
                studies = studies_of(simulators, own, task.settings, task.seed, Hints())
                return next(iter(studies.values())).population
            particles = []
            for name, simulator in simulators.items():
                count = math.ceil(_PARTICLES * task.settings.particles / simulator.scenarios)
                generator = stream(task.seed, "flow", name)
                particles.append(
                    simulator.stratified(parts[name], simulator.scenarios, count, generator)
                )
            return simulate_forward(*particles)

    def examine(self, policy: Any) -> dict[str, Figures]:
        """Return each population's exploitability, value and distance from its best response."""
        with self._computing():
            flow = (
                self.uncounted_flow(policy) if is_table(policy) or is_tabular(self.game) else None
            )
            if not isinstance(flow, TableFlow):
                return examined(self._task, self._models, self.policy(policy))
            figures = self.tables.examined(flow)
        if None in figures.values():
            raise DivergenceError(
                "the payoff of the policy, or of a deviation from it, is not finite"
            )
        return cast(dict[str, Figures], figures)

    def gain(self, policy: Any) -> Interval:
        """Return the `exploitability` with its error: the grid's own, or else a simulation's."""
        with self._computing():
            if is_table(policy) and is_tabular(self.game):
                exact = self.exploitability(policy)
                return Interval(exact, exact, exact)
            return largest_gain(self._task, self._models, self.policy(policy))

    def regularise(self, entropy: Regulariser) -> None:
        """Go on at the temperatures of `entropy`, on the same meshes."""
        if not why_no_grid(self.game):
            self.tables.mdp.regularise(entropy)
        self._task = replace(self._task, entropy=entropy)
        vars(self).pop("temperatures", None)

    # Its own workings.

    @contextmanager
    def _computing(self) -> Iterator[None]:
        with plain_torch(), torch.no_grad(), np.errstate(all="ignore"):
            yield

    def _by_population(self, table_of: Callable[[str], Tensor]) -> Any:
        tables = {name: table_of(name) for name in self._models}
        return tables.get("", tables)

    def _shares(self, policy: Any, flow: MeanField | None) -> Any:
        if is_table(policy):
            return self.tables.checked(policy)
        return self.tables.table(
            policies_of(self.policy(policy)), flow or self.uncounted_flow(policy)
        )

    def _check_flow(self, flow: MeanField) -> None:
        check_instance("flow", flow, MeanField, "a flow, such as problem.flow(policy)")
        if isinstance(flow, TableFlow) and flow.owner is vars(self).get("tables"):
            return
        sizes = {name: (len(each), each[0].dim) for name, each in flow.flows.items()}
        if sizes != {name: (m.steps + 1, m.state_dim) for name, m in self._models.items()}:
            raise SettingError("flow", flow, "it has other steps or states; give one of this game")

    def _checked_prices(self, prices: Any) -> Tensor | None:
        box = price_box(self.game)
        if prices is None:
            return None
        if box is None:
            raise SettingError("prices", "<given>", "this game has no price_space; remove it")
        shape = self.steps, len(box.low)
        numbers = as_numbers("prices", prices).double()
        numbers = numbers[:, None] if numbers.shape == shape[:1] and shape[1] == 1 else numbers
        if (
            numbers.shape not in (shape, shape[1:], ())
            or not box.holds(numbers.expand(shape)).all()
        ):
            remedy = f"give prices of the price_space, of shape {list(shape)}"
            raise SettingError("prices", f"<shape {list(numbers.shape)}>", remedy)
        return numbers.expand(shape).clone()


def _nash_task(game: Problem, entropy: Regulariser, settings: Settings, seed: int) -> Task:
    return Task(game, entropy, GridPolicy(), None, SelfConsistent(), settings, seed, "nash")
