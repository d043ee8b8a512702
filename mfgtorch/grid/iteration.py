"""The fixed point on one mesh: conduct → flow → best response, under Anderson's rule."""

import numpy as np
import torch
from torch import Tensor, nn

from mfgtorch.entropy import Entropy
from mfgtorch.errors import DivergenceError
from mfgtorch.grid.conduct import Conduct, crowds_of, flow
from mfgtorch.grid.decision import Laws
from mfgtorch.grid.gibbs import prices
from mfgtorch.grid.mesh import Array, Mesh
from mfgtorch.grid.ranges import Start
from mfgtorch.grid.response import Bonus, Reply, Responder, tabulated
from mfgtorch.grid.stage import Stage, chunks
from mfgtorch.grid.transition import Surface
from mfgtorch.training.sweeps.anderson import MEMORY, Anderson

_LEAST_MEMORY, _MOST_REMEMBERED = 3, 2**24  # iterations, and numbers


class Iteration:
    """`conduct` makes the flow `masses`, to which `replies` is the best response."""

    masses: Array

    def __init__(self, start: Start, entropy: Entropy, responder: Responder, mesh: Mesh) -> None:
        self.start, self.entropy, self.responder = start, entropy, responder
        game = start.dynamics.game
        outputs = 2 * (game.action_dim + game.state_dim)
        self.mesh, self.first = mesh, start.on(mesh)
        self._unknown = nn.Parameter(torch.zeros(mesh.size, game.N * outputs, dtype=torch.float64))
        self._anderson = Anderson([self._unknown])
        self._believed: list[Laws] = []
        self._begun = False
        self.replies: list[Reply] = []

    @property
    def conduct(self) -> Conduct:
        steps = self.start.dynamics.game.N
        tables = self._unknown.detach().numpy().T.reshape(steps, -1, self.mesh.size)
        return Conduct(self.mesh, tables.copy())

    @property
    def laws(self) -> list[Laws]:
        """Those of the last best response."""
        return [reply.laws for reply in self.replies]

    @property
    def response(self) -> Conduct:
        return Conduct.of(self.mesh, self.laws)

    def respond(self, scan: bool) -> None:
        """Find the flow of the present conduct, and the best response to it."""
        self._believed = believed = self.conduct.laws(self.laws)
        self.masses = flow(self.mesh, self.first, believed, self.start.dynamics.delta)
        if not np.isfinite(self.masses).all():
            raise DivergenceError("the population's states are not finite")
        crowds, starts = crowds_of(self.mesh, self.masses, believed), self.laws
        bonus = self._anticipated if self.entropy.lambda_ce else None
        starts = starts or (believed if self._begun else [])
        self.replies = list(self.responder.replies(crowds, starts, bonus, scan))[::-1]

    def advance(self) -> float:
        """Move the conduct towards the last best response. Returns how far it had to go."""
        response, conduct = self.response, self.conduct
        if not self._begun:  # the first conduct says nothing of exploration or noise
            for index in (1, 3):
                conduct.parts[index][:] = response.parts[index]
            self._unknown.data, self._begun = _laid_out(conduct.tables), True
        units = _laid_out(response.units(self.masses, self.entropy.total > 0))
        anderson, self._unknown.grad = self._anderson, _laid_out(response.tables - conduct.tables)
        anderson.param_groups[0]["memory"] = self._memory(self.mesh)
        anderson.metrics = [lambda stack: (stack.transpose(0, 1) * units).flatten(1)]
        anderson.step()
        return max(anderson.residual, anderson.length)

    def move_to(self, mesh: Mesh) -> None:
        """Go on with another mesh."""
        old = self.mesh

        def carried(tables: Tensor) -> Tensor:
            found = old.carried(tables.movedim(0, -1).numpy(), mesh)
            return torch.from_numpy(found).movedim(-1, 0).contiguous()

        rows = 2 + 2 * self._memory(mesh)
        self._anderson.transform(self._unknown, lambda past: carried(past[:, :rows]))
        self._unknown.data = carried(self._unknown.data)
        self.mesh, self.first, self.replies = mesh, self.start.on(mesh), []
        self.unlink()

    def unlink(self) -> None:
        """Note that the map from a conduct to its best response has changed."""
        self._anderson.unlink()

    def _memory(self, mesh: Mesh) -> int:
        room = _MOST_REMEMBERED // (2 * mesh.size * self._unknown.shape[1])
        return min(MEMORY, max(room, _LEAST_MEMORY))

    def _anticipated(self, stage: Stage, later: Surface) -> Bonus:
        """The cross-entropy's reward for an action, up to a constant, once all play Gibbs's law.

        The crowd's surprise is then minus its mean score over λ_SE + λ_CE.
        """
        mass, share = stage.crowd.mass, self.entropy.lambda_ce / self.entropy.total
        cells = np.flatnonzero(np.abs(mass) > 1e-9)
        x, mass = self.mesh.points[:, cells], mass[cells]
        given = prices(
            stage.later(later, x, *self._believed[stage.step].among(cells).move.moments())
        )

        def bonus(u: Array) -> Array:
            total = np.zeros(u.shape[1])
            for part in chunks(len(cells), u.shape[1]):
                here = x[:, part]
                tables = stage.tables(
                    here, np.broadcast_to(u[..., None], (*u.shape, here.shape[1]))
                )
                if stage.dynamics.sampled:
                    scores = stage.outright(later, here, tables)
                else:
                    scores = tables.score(*np.split(given[:, part], 2))
                defined = np.isfinite(scores).any(0)
                total += scores[:, defined] @ mass[part][defined]
            return -share * (total - total[np.isfinite(total)].max(initial=-1e300))

        return tabulated(stage.crowd, self.responder.nodes, bonus)


def _laid_out(tables: Array) -> Tensor:
    """Tables [N, outputs, size] as Anderson's matrix of [features, outputs]."""
    return torch.from_numpy(tables.reshape(-1, tables.shape[-1]).T.copy())
