"""The simulator of a problem that can only be played: a black box or an environment."""

import torch

from mfgtorch.entropy import Regulariser
from mfgtorch.games import BlackBox, Environment, Problem
from mfgtorch.simulation.black_box import BlackBoxSimulator
from mfgtorch.simulation.environment import EnvironmentSimulator
from mfgtorch.simulation.episodes import OpaqueSimulator


def opaque_simulator(
    problem: Problem, entropy: Regulariser, device: torch.device | str
) -> OpaqueSimulator | None:
    """Build the simulator of `problem`. A game whose functions can be called has none."""
    if isinstance(problem, BlackBox):
        return BlackBoxSimulator(problem, entropy, device)
    if isinstance(problem, Environment):
        return EnvironmentSimulator(problem, entropy, device)
    return None
