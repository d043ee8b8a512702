"""The cross-entropy's reward for an action, λ_CE times the crowd's surprise at it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mfgtorch.approximation import Mesh, MeshFunction
from mfgtorch.arrays import Array, Index
from mfgtorch.bellman import ActionBonus, ActionTable, RewardTerm, refuse_barred_actions
from mfgtorch.entropy import Entropy
from mfgtorch.solvers.grid.backup import GridReward
from mfgtorch.solvers.grid.crowd import GridCrowd
from mfgtorch.solvers.grid.laws import CellLaws
from mfgtorch.solvers.grid.problem import GridProblem, chunks
from mfgtorch.solvers.grid.tuning import TUNING
from mfgtorch.spaces import ActionSpace


def tabulated_bonus(
    crowd: GridCrowd, space: ActionSpace, nodes: int, function: Callable[[Array], Array]
) -> RewardTerm:
    """Stand in for a costly `function` of actions [k, m] by its table around those of `crowd`."""
    if space.choices:
        values = torch.from_numpy(function(space.choices.points().numpy().T))
        if not values.isfinite().all():
            raise refuse_barred_actions()
        return ActionBonus(ActionTable(values[None, None], space.choices).__call__)
    centre, spread = crowd.free
    half = TUNING.bonus_reach * np.sqrt(spread)
    mesh = Mesh.even(centre - half, centre + half, 2 * nodes if len(centre) == 1 else nodes + 3)
    table = function(mesh.points)
    if not (known := np.isfinite(table)).all():
        table = table[mesh.nearest(known)[0]]
    smooth = MeshFunction(mesh, table, cautious=False)

    def bonus(v: Tensor) -> Tensor:
        actions = v.movedim(-1, 0).numpy().reshape(len(centre), -1)
        return torch.from_numpy(smooth.value(actions, np.zeros_like(centre))).view(v.shape[:-1])

    return ActionBonus(bonus)


@dataclass
class AnticipatedSurprise(GridReward):
    """The reward once all play Gibbs's law, in a crowd that has the `believed` laws.

    The crowd's surprise is then a constant less its mean Hamiltonian over λ_SE + λ_CE. The
    constant matters only to agents who can leave, and follows from the laws' normalisation.
    """

    entropy: Entropy
    believed: Sequence[CellLaws]
    nodes: int
    _top: float = 0.0  # the largest mean Hamiltonian in the last `term`

    def term(self, problem: GridProblem) -> RewardTerm:
        cells, x, costates = self._occupied(problem)
        mass = problem.crowd.mass[cells]

        def bonus(v: Array) -> Array:
            total = np.zeros(v.shape[1])
            for part in chunks(len(cells), v.shape[1]):
                here = x[:, part]
                actions = np.broadcast_to(v[..., None], (*v.shape, here.shape[1]))
                table = problem.integrands(here, actions)
                if problem.model.sampled:
                    scores = problem.q_values(here, table)
                else:
                    scores = table.hamiltonian(costates[:, part])
                    if table.sigma_sq.shape[1] == 1:
                        scores += (costates[len(x) :, part] * table.sigma_sq[:, 0]).sum(0)
                defined = np.isfinite(scores).any(0)
                total += scores[:, defined] @ mass[part][defined]
            self._top = total[np.isfinite(total)].max(initial=-1e300)
            return -self.entropy.lambda_ce / self.entropy.total * (total - self._top)

        return tabulated_bonus(problem.crowd, problem.model.action_space, self.nodes, bonus)

    def constant(self, problem: GridProblem, laws: CellLaws) -> float:
        if not problem.model.has_exits:
            return 0.0
        cells, x, costates = self._occupied(problem)
        best, moments = laws.objective[cells], laws.among(cells).move.moments()
        if not problem.model.sampled:
            best = best - problem.continuation(x, *moments)[0]
            best = best + (costates * np.concatenate(moments)).sum(0)
        excess = float(problem.crowd.mass[cells] @ best) - self._top
        return self.entropy.lambda_ce / self.entropy.lambda_se * excess

    def _occupied(self, problem: GridProblem) -> tuple[Index, Array, Array]:
        """Return the cells that hold the crowd, their states, and the costates there."""
        cells = np.flatnonzero(np.abs(problem.crowd.mass) > 1e-9)
        x, move = problem.crowd.mesh.points[:, cells], self.believed[problem.crowd.step].move
        return cells, x, problem.continuation(x, *(m[:, cells] for m in move.moments()))[1]
