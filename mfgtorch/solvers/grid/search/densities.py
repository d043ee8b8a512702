"""The best density for the scores of a window's nodes: Gibbs's law, or Tsallis's."""

import numpy as np

from mfgtorch.arrays import Array
from mfgtorch.solvers.grid.laws import mapped
from mfgtorch.solvers.grid.search.choices import Temperature
from mfgtorch.solvers.grid.search.problem import StepProblem
from mfgtorch.solvers.grid.step.integrands import GameTable, Sites
from mfgtorch.solvers.grid.tuning import TUNING
from mfgtorch.spaces import LEAST_LOGIT, Gibbs, gibbs, tsallis_law


def with_volumes(
    problem: StepProblem, sites: Sites, table: GameTable, v: Array, spacings: Array
) -> GameTable:
    """Note in `table` the volumes of its nodes `v`, which have these `spacings` [k, Q or 1, n].

    Under Shannon's entropy they are those of the free coordinates, since the reward has the rest.
    """
    logs = np.log(spacings).sum(0)
    if problem.index != 1:
        logs = logs + mapped(problem.space_at(sites).log_jacobian, v).sum(0)
    return table._replace(log_volumes=logs)


def best_law(problem: StepProblem, sites: Sites, table: GameTable, scores: Array) -> Gibbs[Array]:
    """Return the law that maximises the mean of the `scores` [Q, n] plus λ times its entropy.

    That entropy is a density's. Windows are fitted to the `logits`. So where Tsallis's density is
    0 they go on falling as the scores do, from a depth that every window holds.
    """
    assert table.log_volumes is not None
    temperature = problem.temperature_at(sites)
    if problem.index == 1:
        law = gibbs(scores, temperature)
        return law._replace(entropy=law.entropy + table.log_volumes[0])

    volumes = np.exp(table.log_volumes.clip(LEAST_LOGIT))
    weights, entropy, depths = tsallis_law(scores, temperature, problem.index, volumes)
    logits = np.log(weights / weights.max(0))
    if problem.index > 1:
        rim = -0.5 * TUNING.rim**2 * depths + table.log_volumes - table.log_volumes.max(0)
        logits = np.maximum(logits, rim)
    return Gibbs(np.fmax(logits, LEAST_LOGIT), weights, entropy)


def as_gibbs(
    problem: StepProblem, sites: Sites, table: GameTable, law: Gibbs[Array]
) -> tuple[Array, Temperature]:
    """Return the weights and the temperature of a Gibbs law that reacts to scores as `law` does.

    A node's weight rises with its own score at the rate volume · π^(2 - q) / (q λ).
    """
    temperature = problem.temperature_at(sites)
    if (index := problem.index) == 1:
        return law.weights, temperature
    assert table.log_volumes is not None
    logs = (2 - index) * np.log(law.weights) + (index - 1) * table.log_volumes
    rates = np.where(law.weights > 0, np.exp(logs), 0.0)
    total = rates.sum(0)
    return rates / total, index * temperature / total
