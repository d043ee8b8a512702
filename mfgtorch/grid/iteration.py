"""The fixed point on given meshes: conduct → flow → best response, under Anderson's rule."""

from collections.abc import Mapping
from functools import partial

from torch import Tensor

from mfgtorch.grid.decision import Laws
from mfgtorch.grid.flow import Flow, follow
from mfgtorch.grid.side import Side
from mfgtorch.training.sweeps.anderson import MEMORY, Anderson
from mfgtorch.values.mesh import Mesh

_LEAST_MEMORY, _MOST_REMEMBERED = 3, 2**24  # iterations, and numbers


class Iteration:
    """All populations take one joint step."""

    def __init__(self, sides: Mapping[str, Side]) -> None:
        self.sides = sides
        self._anderson = Anderson([side.unknown for side in sides.values()])

    def flows(self, laws: Mapping[str, list[Laws]], count: int = 0) -> dict[str, Flow]:
        """Those of agents who follow `laws`, with `count` particles in each crowd."""
        flows = {
            n: Flow(side.dynamics, side.mesh, side.first, count) for n, side in self.sides.items()
        }
        follow(flows, laws)
        return flows

    def respond(self, scan: bool) -> None:
        """Find the flows of the present conducts, and the best responses to them."""
        flows = self.flows({name: side.believe() for name, side in self.sides.items()})
        for name, side in self.sides.items():
            side.respond(flows[name], scan)

    def advance(self) -> float:
        """Move the conducts towards the last best responses. Returns how far they had to go."""
        anderson = self._anderson
        anderson.metrics = [partial(_image, side.aim()) for side in self.sides.values()]
        anderson.param_groups[0]["memory"] = self._memory({})
        anderson.step()
        return max(anderson.residual, anderson.length)

    def move_to(self, meshes: Mapping[str, Mesh]) -> None:
        """Go on with other meshes for some of the populations."""
        rows = 2 + 2 * self._memory(meshes)
        for name, side in self.sides.items():
            self._anderson.transform(side.unknown, lambda past: past[:, :rows])
            if name in meshes:
                self._anderson.transform(side.unknown, partial(side.carried, mesh=meshes[name]))
                side.move_to(meshes[name])
        self.unlink()

    def unlink(self) -> None:
        """Note that the map from a conduct to its best response has changed."""
        self._anderson.unlink()

    def _memory(self, meshes: Mapping[str, Mesh]) -> int:
        sides = self.sides.items()
        size = sum(meshes.get(n, side.mesh).size * side.unknown.shape[1] for n, side in sides)
        return min(MEMORY, max(_MOST_REMEMBERED // (2 * size), _LEAST_MEMORY))


def _image(units: Tensor, stack: Tensor) -> Tensor:
    return (stack.transpose(0, 1) * units).flatten(1)
