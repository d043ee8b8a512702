"""One population's game on a mesh, with what stays the same from one crowd to the next."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from mfgtorch.approximation import Mesh, Sharpening
from mfgtorch.arrays import Array, Index
from mfgtorch.entropy import Regulariser, is_tsallis, temperatures_of
from mfgtorch.model import Model
from mfgtorch.solvers.grid.meshes.initial import initial_mass
from mfgtorch.solvers.grid.tuning import TUNING


@dataclass
class Resolution:
    """What the searches have learned of a game, and how many `nodes` a window has on an axis."""

    nodes: int
    size: Array  # [k, 1], of a usual agent's action
    quadratic: bool  # whether the game may be quadratic in the action
    windows: bool = False  # whether some laws have needed a window
    multimodal: bool = False  # whether some state has had several optima since the last scan
    rough: bool = True  # whether the reward may have a kink or a jump within some cell
    monotone: bool = False  # whether policy iteration has needed a step without negative weights
    landings: int = 1  # into which the last step's noise was split
    noisy: list[int] = field(default_factory=list)  # the lines along which steps pass a clamp

    @staticmethod
    def first(model: Model, entropy: Regulariser) -> "Resolution":
        """Return the resolution for a game of which nothing is known yet."""
        quadratic = not model.action_space.box and not (model.sampled and entropy.exploring)
        nodes = 1 if model.action_space.choices else TUNING.first_nodes[model.action_dim - 1]
        if is_tsallis(entropy) and not model.action_space.choices:
            quadratic = False  # its best law is never normal, and has a kink or long tails
            nodes = TUNING.shaped_nodes[model.action_dim - 1]
        # A game's `exits` sees where a step lands before any clamp has stopped it.
        noisy = [0, 1] if model.exit and model.exit.has_doors else []
        return Resolution(nodes, np.ones((model.action_dim, 1)), quadratic, noisy=noisy)


@dataclass
class GridPopulation:
    """The game of `model` under `entropy`. With `planning`, each agent is paid its externality.

    Its step `repeats` if it is that of a game without an end, or leads from or to such a crowd.
    """

    model: Model
    entropy: Regulariser
    mesh: Mesh
    resolution: Resolution
    planning: bool = False
    repeats: bool = False
    # The values [size] of a steady state on the same mesh, to which the game may lead.
    steady_values: Array | None = None
    # What the game has returned without reading the crowd, by any key.
    kept: dict[Any, Any] = field(default_factory=dict, repr=False)

    def on(self, mesh: Mesh) -> "GridPopulation":
        """Return the same population on another mesh."""
        resolution = replace(self.resolution, rough=True, monotone=False)
        return replace(self, mesh=mesh, resolution=resolution, steady_values=None, kept={})

    def regularise(self, entropy: Regulariser) -> None:
        """Go on at the temperatures of `entropy`."""
        self.entropy = entropy
        vars(self).pop("temperatures", None)

    @cached_property
    def temperatures(self) -> Array:
        """The temperature of each step."""
        return temperatures_of(self.entropy, self.model.steps, self.model.delta)

    @cached_property
    def start(self) -> Array:
        """The initial mass."""
        return initial_mass(self.model, self.mesh)

    @cached_property
    def lines(self) -> Array:
        """The unshifted coordinates of the cells along the mesh's lines, [lines, size]."""
        return self.mesh.unshifted(self.mesh.points)[self.mesh.lines]

    @cached_property
    def layer(self) -> Index:
        """The layer of each cell."""
        return self.mesh.layer_of(self.mesh.points)

    @property
    def motion_rows(self) -> int:
        """The rows of a `Behaviour`'s motion."""
        lines = len(self.mesh.lines)
        return 2 * lines + (self.model.covariance.full and lines == 2)

    @property
    def sharpening(self) -> Sharpening:
        if self.resolution.monotone:
            return "none"
        return "linear" if self.repeats else "limited"

    @property
    def actions_tried(self) -> int:
        """How many actions a search tries at once at each state."""
        model = self.model
        if model.action_space.choices:
            return model.action_space.choices.size
        if not self.entropy.exploring:
            return 3**model.action_dim
        return self.resolution.nodes**model.action_dim if self.resolution.windows else 9
