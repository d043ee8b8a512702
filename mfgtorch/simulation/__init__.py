"""Noise, rollouts of one agent, the particles' forward equation, and adapters for simulators."""

from mfgtorch.simulation.black_box import BlackBoxSimulator
from mfgtorch.simulation.endless import endless_width, follow_endless
from mfgtorch.simulation.environment import EnvironmentSimulator
from mfgtorch.simulation.episodes import GROUPS, Episodes, OpaqueSimulator
from mfgtorch.simulation.forward import simulate_forward
from mfgtorch.simulation.noise import Noise
from mfgtorch.simulation.opaque import opaque_simulator
from mfgtorch.simulation.paths import Cut, Paths, follow_paths
from mfgtorch.simulation.rollout import Payoff
from mfgtorch.simulation.settling import FEWEST_STEPS, EndlessParticles, Settled, settle, standing
from mfgtorch.simulation.simulator import (
    SAMPLINGS,
    AllowanceError,
    GameSimulator,
    Request,
    Simulator,
    bounds_of,
    joint_layout,
    models_of,
)
from mfgtorch.simulation.unbounded import unbounded_payoff
