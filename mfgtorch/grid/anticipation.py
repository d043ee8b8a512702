"""The cross-entropy's reward for an action, once all play Gibbs's law.

The crowd's surprise is then a constant less its mean score over λ_SE + λ_CE.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mfgtorch.entropy import Entropy
from mfgtorch.grid.decision import Laws
from mfgtorch.grid.gibbs import prices
from mfgtorch.grid.response import Bonus, tabulated
from mfgtorch.grid.stage import Stage, chunks
from mfgtorch.values.mesh import Array, Index
from mfgtorch.values.transition import Surface


@dataclass
class Anticipation:
    """For a crowd that plays the `believed` laws. `nodes` sets the size of its tables."""

    entropy: Entropy
    believed: Sequence[Laws]
    nodes: int
    _top: float = 0.0  # the best mean score in the last `bonus`

    def bonus(self, stage: Stage, later: Surface) -> Bonus:
        """Up to a constant."""
        cells, given = self._priced(stage, later)
        x, mass = stage.crowd.mesh.points[:, cells], stage.crowd.mass[cells]

        def bonus(u: Array) -> Array:
            total = np.zeros(u.shape[1])
            for part in chunks(len(cells), u.shape[1]):
                here, (slope, bend) = x[:, part], np.split(given[:, part], [len(x)])
                tables = stage.tables(
                    here, np.broadcast_to(u[..., None], (*u.shape, here.shape[1]))
                )
                if stage.dynamics.sampled:
                    scores = stage.outright(later, here, tables)
                else:
                    scores = tables.score(slope, bend)
                    if tables.square.shape[1] == 1:
                        scores += (bend * tables.square[:, 0]).sum(0)
                defined = np.isfinite(scores).any(0)
                total += scores[:, defined] @ mass[part][defined]
            self._top = total[np.isfinite(total)].max(initial=-1e300)
            return -self.entropy.lambda_ce / self.entropy.total * (total - self._top)

        return tabulated(stage.crowd, self.nodes, bonus)

    def level(self, stage: Stage, later: Surface, laws: Laws) -> float:
        """That constant, from the normalisation of the `laws` that answer the last `bonus`."""
        cells, given = self._priced(stage, later)
        x, laws = stage.crowd.mesh.points[:, cells], laws.among(cells)
        best = laws.worth
        if not stage.dynamics.sampled:
            moments = laws.move.moments()
            best = (
                best
                - stage.later(later, x, *moments).value
                + (given * np.concatenate(moments)).sum(0)
            )
        excess = float(stage.crowd.mass[cells] @ best) - self._top
        return self.entropy.lambda_ce / self.entropy.lambda_se * excess

    def _priced(self, stage: Stage, later: Surface) -> tuple[Index, Array]:
        """The cells that hold the crowd, and p and q there."""
        cells = np.flatnonzero(np.abs(stage.crowd.mass) > 1e-9)
        moments = self.believed[stage.step].among(cells).move.moments()
        return cells, prices(stage, stage.later(later, stage.crowd.mesh.points[:, cells], *moments))
