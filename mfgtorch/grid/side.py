"""One population on its mesh: its conduct, the flow of that, and the best response to it."""

import numpy as np
import torch
from torch import Tensor, nn

from mfgtorch.entropy import Entropy
from mfgtorch.errors import DivergenceError
from mfgtorch.grid.anticipation import Anticipation
from mfgtorch.grid.conduct import Conduct
from mfgtorch.grid.decision import Laws
from mfgtorch.grid.flow import Flow
from mfgtorch.grid.planning import Planning
from mfgtorch.grid.ranges import Start
from mfgtorch.grid.reach import FIRST_NODES
from mfgtorch.grid.response import Reply, Responder
from mfgtorch.simulation.dynamics import Dynamics
from mfgtorch.values.mesh import Array, Mesh


class Side:
    """`conduct` makes the flow `masses`, to which `replies` is the best response.

    `unknown` holds the conduct as Anderson's matrix of [features, outputs].
    """

    masses: Array

    def __init__(self, dynamics: Dynamics, entropy: Entropy, planning: bool) -> None:
        game, self.start = dynamics.game, Start(dynamics)
        self.dynamics, self.entropy, self.planning = dynamics, entropy, planning
        self.responder = Responder(dynamics, entropy, FIRST_NODES[game.action_dim])
        self.mesh = self.start.scouting_mesh()
        self.first = self.start.on(self.mesh)
        outputs = game.N * (2 * (game.action_dim + game.state_dim) + dynamics.covariance.full)
        self.unknown = nn.Parameter(torch.zeros(self.mesh.size, outputs, dtype=torch.float64))
        self.believed: list[Laws] = []
        self.replies: list[Reply] = []
        self._begun = False

    @property
    def conduct(self) -> Conduct:
        game = self.dynamics.game
        tables = self.unknown.detach().numpy().T.reshape(game.N, -1, self.mesh.size)
        return Conduct(self.mesh, tables.copy(), game.action_dim)

    @property
    def laws(self) -> list[Laws]:
        """Those of the last best response."""
        return [reply.laws for reply in self.replies]

    @property
    def response(self) -> Conduct:
        return Conduct.of(self.mesh, self.laws)

    def distance(self, other: Conduct) -> float:
        """That of the last best response from `other`."""
        return self.response.distance(other, self.masses, self.entropy.total > 0)

    def believe(self) -> list[Laws]:
        """The laws of the present conduct."""
        self.believed = self.conduct.laws(self.dynamics.box, self.laws)
        return self.believed

    def respond(self, flow: Flow, scan: bool) -> None:
        """Find the best response to the `flow` of the believed laws."""
        self.masses = flow.masses
        if not np.isfinite(self.masses).all():
            raise DivergenceError("the population's states are not finite")
        cross = Anticipation(self.entropy, self.believed, self.responder.nodes)
        bonus = cross.bonus if self.entropy.lambda_ce else None
        level = cross.level if bonus and self.dynamics.walls.leaky else None
        checked = self._begun and scan
        tolls = Planning(flow, self.believed, self.laws, checked) if self.planning else None
        starts = self.laws or (self.believed if self._begun else [])
        self.replies = list(self.responder.replies(flow, starts, bonus, scan, tolls, level))[::-1]

    def aim(self) -> Tensor:
        """Set the `grad` of `unknown` to the residual. Returns the units that it is measured in."""
        response, conduct = self.response, self.conduct
        if not self._begun:  # the first conduct says nothing of exploration or noise
            for index in (1, 3):
                conduct.parts[index][:] = response.parts[index]
            self.unknown.data, self._begun = _laid_out(conduct.tables), True
        self.unknown.grad = _laid_out(response.tables - conduct.tables)
        return _laid_out(response.units(self.masses, self.entropy.total > 0))

    def carried(self, tables: Tensor, mesh: Mesh) -> Tensor:
        """`tables` like `unknown`, on another mesh."""
        found = self.mesh.carried(tables.movedim(0, -1).numpy(), mesh)
        return torch.from_numpy(found).movedim(-1, 0).contiguous()

    def move_to(self, mesh: Mesh) -> None:
        """Go on with another mesh."""
        self.unknown.data = self.carried(self.unknown.data, mesh)
        self.mesh, self.first, self.replies = mesh, self.start.on(mesh), []


def _laid_out(tables: Array) -> Tensor:
    """Tables [N, outputs, size] as a matrix of [features, outputs]."""
    return torch.from_numpy(tables.reshape(-1, tables.shape[-1]).T.copy())
