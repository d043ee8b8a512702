"""What one population's answer holds beside its policy and its flow."""

from dataclasses import dataclass

from mfgtorch.approximation import MeshTables
from mfgtorch.bellman import ValueFunction, value_function_from
from mfgtorch.policies import Layout
from mfgtorch.storage.records import State


@dataclass(frozen=True)
class Supplement:
    """All but `delta` come with a finished run only."""

    delta: float | None  # the time step, which the oldest checkpoints may not tell
    values: ValueFunction | None = None
    masses: MeshTables | None = None  # a grid's flow, which is more exact than its particles
    drifts: MeshTables | None = None  # a grid's, of each coordinate in a game without an end

    def state_dict(self) -> State:
        parts = {"values": self.values, "masses": self.masses, "drifts": self.drifts}
        return {"delta": self.delta} | {name: p and p.state_dict() for name, p in parts.items()}

    @staticmethod
    def from_state_dict(state: State, layout: Layout) -> "Supplement":
        values, masses, drifts = state["values"], state["masses"], state.get("drifts")
        return Supplement(
            state["delta"],
            values and value_function_from(values, layout),
            masses and MeshTables.from_state_dict(masses),
            drifts and MeshTables.from_state_dict(drifts),
        )
