"""A stationary policy's value and exploitability on a mesh.

As over a finite horizon, the gain is summed over the policy's own law, from what its action at each
cell falls short of the best one. So no two large payoffs are subtracted.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mfgtorch.approximation import MeshTables
from mfgtorch.arrays import Array
from mfgtorch.bellman import ValueTables
from mfgtorch.errors import DivergenceError, RunawayError
from mfgtorch.policies import Policy
from mfgtorch.population import Crowd
from mfgtorch.solvers.grid.backup import GridBackup, earned, penalised
from mfgtorch.solvers.grid.exploitability import Examination, Figures
from mfgtorch.solvers.grid.flow import Flow
from mfgtorch.solvers.grid.play import played
from mfgtorch.solvers.grid.policy_table import PolicyTable
from mfgtorch.solvers.grid.stationary.chain import MeshChain
from mfgtorch.solvers.grid.stationary.howard import Response, best_response, chain_of
from mfgtorch.solvers.grid.stationary.population import StationaryPopulation, payoff_of

_CORRECTIONS = 3  # of a policy's value, for what the matrix leaves out at the mesh's ends


def examine(
    population: StationaryPopulation,
    flow: Flow,
    policy: Policy,
    others: Mapping[str, Crowd],
    tolerance: float,
) -> Examination:
    """Play `policy` in the fresh `flow` of its stationary law, and find the best response."""
    model, mesh, entropy, mass = flow.model, flow.mesh, population.entropy, population.mass
    resolution = replace(population.resolution)
    play = played(flow, entropy, policy, resolution.nodes, [others, others])
    population.prepare(flow.transitions[0])
    (laws,), (move,), known = play.laws, flow.moves, np.isfinite(play.laws[0].reward)
    backup = GridBackup(flow, entropy, resolution, [], [play] if play.bonuses else [], True)
    response, unbounded = None, False
    try:
        response = best_response(backup, population.value, play.laws, mass, tolerance)
        unbounded = np.abs(mass[response.decision.faults[0]]).sum() > 1e-4
    except RunawayError:
        unbounded = True
    except DivergenceError:
        return Examination(None, [], play.laws)
    if unbounded and not entropy.lambda_ce:
        return Examination(None, [], play.laws)
    chain, within = chain_of(flow, move, known, mass, None), np.zeros(mesh.size)
    if response and not unbounded:
        within = np.nan_to_num(
            response.decision.value - model.delta * response.decision.laws.objective,
            posinf=0,
            neginf=0,
        )

    def backed_up(value: Array) -> Array:
        table = earned(laws.reward, move, flow.transitions[0].expect(value), mesh, model.delta)
        finite = np.isfinite(table)
        return within + (table if finite.all() else penalised(mesh, table, finite))

    assert population.value is not None
    value = response.value if response and not unbounded else population.value
    gain = math.inf if unbounded or not response else _gain(flow, chain, response, backed_up(value))
    for _ in range(_CORRECTIONS):
        value = value + chain.values(backed_up(value) - value, model.discount_factor)
    payoff = payoff_of(model, mass, value, backed_up(value))
    value = value - mass @ value if model.averages else value
    values = ValueTables(policy.layout, MeshTables(mesh, np.stack([value, value])))
    if unbounded or not response:
        return Examination(Figures(math.inf, payoff, math.inf), [], play.laws, values)
    best, table = (
        PolicyTable.of(mesh, each, model.action_space)
        for each in ([response.decision.laws], play.laws)
    )
    residual = best.distance(table, np.stack([mass, mass]), entropy.exploring)
    return Examination(Figures(gain, payoff, residual), [response.decision.laws], play.laws, values)


def _gain(flow: Flow, chain: MeshChain, best: Response, reached: Array) -> float:
    """Add up what the policy with this `chain` loses, if its step has `reached` these values."""
    model, mass = flow.model, flow.crowds[0].mass
    gaps = np.where(best.decision.faults.any(0), 0, best.decision.value - reached)
    total = mass @ (
        gaps / model.delta if model.averages else chain.values(gaps, model.discount_factor)
    )
    return max(float(total), 0.0)
