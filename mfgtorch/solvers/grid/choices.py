"""The best law on a finite set of actions at every cell, by the search that other solvers use."""

from dataclasses import replace

import numpy as np

from mfgtorch.bellman import ChoiceTable, best_choices
from mfgtorch.model import Move
from mfgtorch.solvers.grid.laws import CellLaws, Moments, action_nodes
from mfgtorch.solvers.grid.problem import GridProblem, grid_integrands
from mfgtorch.spaces import Categorical


def choice_laws(problem: GridProblem, temperature: float) -> CellLaws:
    """Solve `problem` at all cells."""
    model, crowd, choices = problem.model, problem.crowd, problem.model.action_space.choices
    assert choices is not None
    x, events = crowd.mesh.points, problem.anchor.events if problem.anchor else None
    general = problem.general(x, np.abs(crowd.mass))
    general = replace(general, temperature=temperature, terms=problem.terms, events=events)
    logits, objective = best_choices(general, ChoiceTable.of(general))
    moments = Moments.of(Categorical.of(logits[:, 0].T, choices))
    u, weights = action_nodes(moments, None, model.action_space, slice(None))
    table = grid_integrands(model, crowd, x, u)
    move = Move.of(weights, *table[1:]) if model.sampled else Move.single(*table.average(weights))
    reward = (weights * np.where(weights > 0, table.reward, 0)).sum(0)
    return CellLaws.near(moments, move)._replace(reward=reward, objective=objective[0].numpy())
