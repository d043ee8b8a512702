"""The simulators of several populations, who read each other."""

from collections.abc import Mapping
from dataclasses import asdict

from torch import Tensor

from mfgtorch.policies import Layout
from mfgtorch.population import MeanField
from mfgtorch.simulation.checks import introduce
from mfgtorch.simulation.simulator import GameSimulator, Request, Simulator


class JointSimulator(Simulator):
    """Only its `parts` score policies, each among the flows that it has been told to `meet`."""

    def __init__(self, parts: Mapping[str, GameSimulator]) -> None:
        first = next(iter(parts.values()))
        super().__init__(first.dynamics.game, first.entropy, 1, first.device)
        self.parts = dict(parts)
        introduce({name: part.dynamics for name, part in parts.items()})

    def layout(self) -> Layout:
        each = {name: asdict(part.layout()) for name, part in self.parts.items()}
        dense = any(own["dense"] for own in each.values())
        each = {name: own | {"dense": dense} for name, own in each.items()}
        sizes = (max(own[key] for own in each.values()) for key in ("state_dim", "action_dim"))
        return Layout(self.steps, next(sizes), next(sizes), populations=each)

    def values(self, request: Request, vectors: Tensor, groups: int = 1) -> Tensor:
        raise NotImplementedError("a payoff belongs to one population")


def parts_of(simulator: Simulator) -> dict[str, GameSimulator]:
    """Each population's simulator. A lone one has the empty name."""
    if isinstance(simulator, JointSimulator):
        return simulator.parts
    assert isinstance(simulator, GameSimulator)
    return {"": simulator}


def meet(simulator: GameSimulator, field: MeanField) -> None:
    """Let the simulator's game read the populations that accompany `field`."""
    simulator.dynamics.calls.meet(field.name, {n: f.crowds for n, f in field.company.items()})
