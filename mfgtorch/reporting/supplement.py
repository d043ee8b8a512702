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

    def state_dict(self) -> State:
        values, masses = (part and part.state_dict() for part in (self.values, self.masses))
        return {"delta": self.delta, "values": values, "masses": masses}

    @staticmethod
    def from_state_dict(state: State, layout: Layout) -> "Supplement":
        values, masses = state["values"], state["masses"]
        return Supplement(
            state["delta"],
            values and value_function_from(values, layout),
            masses and MeshTables.from_state_dict(masses),
        )
