"""The figures of a grid's answer: the flow of the policy that it returns, and what that earns."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from mfgtorch.approximation import MeshTables
from mfgtorch.arrays import Array
from mfgtorch.bellman import ValueTables
from mfgtorch.equilibrium import Conclusion
from mfgtorch.policies import GridPolicy
from mfgtorch.population import check_remaining
from mfgtorch.solvers.grid.checks import check_answer
from mfgtorch.solvers.grid.equilibrium.strategy import GridAnswer
from mfgtorch.solvers.grid.exploitability import IN_TAILS, examine
from mfgtorch.solvers.grid.horizon.base import Horizon, Horizons
from mfgtorch.solvers.grid.mdp import GridMDP, behaviours_of, masses_of, tabulated
from mfgtorch.solvers.grid.particles import field_of
from mfgtorch.solvers.grid.played import PolicyRule
from mfgtorch.solvers.grid.schedules import schedule_of
from mfgtorch.solvers.grid.step.base import SearchEffort
from mfgtorch.solvers.grid.tabulation import Tabulation
from mfgtorch.solvers.grid.tuning import TUNING

_SAME_FLOW = 1e-4  # the change of the masses below which a flow is that of its own policy
_MOST_PASSES = 3


def conclude(
    mdp: GridMDP, answer: GridAnswer, policy: GridPolicy, particles: int, effort: SearchEffort
) -> dict[str, Conclusion]:
    """Play `policy`, which holds the laws of `answer`, in crowds of `particles`, and examine it."""
    played = _played(mdp, answer, policy)
    # The result's crowds have the solver's own laws, of which the policy may keep less.
    reported = mdp.facing(
        masses_of(played), tabulated(answer.behaviours), answer.prices, particles=particles
    )
    field = field_of({name: horizon.flow for name, horizon in reported.items()})

    conclusions = {}
    for name, horizon in played.items():
        flow = horizon.flow
        population = horizon.population
        decision = answer.decisions.get(name)
        check_answer(horizon, decision)
        check_remaining(field.of(name))
        if population.planning and population.model.is_tabular:
            horizon.best_response(decision, effort._replace(verify=True))
        figures, best, values = examine(horizon, decision, effort)

        crossed = population.entropy.cross_entropy > 0
        bounded = crossed and bool(horizon.model.action_space.box)
        in_tails = bounded and (figures is None or figures.residual > TUNING.in_tails)
        layout = policy.of(name).layout
        deviation = None
        if best is not None and not in_tails:
            tabulation = Tabulation(
                flow.mesh, best.laws, flow.masses, flow.space, population.entropy
            )
            deviation = partial(tabulation.policy, layout)
        value_function = None
        if values is not None:
            value_function = ValueTables(layout, MeshTables(flow.mesh, values))
        drifts = None
        if horizon.model.stationary and decision:
            drifts = _drifts(horizon, decision.motion)
        # The examination is a second search, unless it has another objective than the solver.
        residual = 0.0
        if figures and best and effort.scan and not (crossed or population.planning):
            residual = figures.residual

        conclusions[name] = Conclusion(
            flow=field.of(name),
            value=figures and figures.value,
            exploitability=figures.exploitability if figures and not in_tails else None,
            deviation=deviation,
            schedule=schedule_of(population, flow.behaviour.laws, flow.masses),
            is_own_response=figures is not None and figures.residual < TUNING.slight,
            cost=2 * flow.mesh.size,
            value_function=value_function,
            masses=MeshTables(flow.mesh, flow.masses),
            unexamined=IN_TAILS if in_tails else None,
            residual=residual,
            drifts=drifts,
        )
    return conclusions


def _played(mdp: GridMDP, answer: GridAnswer, policy: GridPolicy) -> Horizons:
    """Return the problems among the crowds that `policy` leads to.

    A stationary answer has its own law already. Otherwise the answer's masses are a first guess,
    which serves all steps at once if the game's moves read the crowd only a little.
    """
    rules = {name: PolicyRule(each, policy.of(name)) for name, each in mdp.populations.items()}
    masses: Mapping[str, Array] = answer.masses
    if mdp.stationary or (
        all(each.model.is_tabular for each in mdp.populations.values()) and not answer.decisions
    ):
        return mdp.facing(masses, rules, answer.prices)
    for _ in range(_MOST_PASSES):
        horizons = mdp.facing(masses, rules, answer.prices)
        before = masses
        masses = mdp.induced(horizons, behaviours_of(horizons))
        if all(
            np.abs(masses[name] - each).sum(1).max() < _SAME_FLOW for name, each in before.items()
        ):
            return mdp.facing(masses, rules, answer.prices)
    return mdp.flow(rules, answer.prices)


def _drifts(horizon: Horizon, motion: Array) -> MeshTables:
    """Tabulate the drift of each coordinate."""
    mesh = horizon.mesh
    drifts = np.zeros((mesh.dim, mesh.size))
    drifts[mesh.lines] = motion[: len(mesh.lines)]
    return MeshTables(mesh, drifts)
