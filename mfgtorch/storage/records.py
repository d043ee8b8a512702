"""The saved keys of each structure, so that renaming a field cannot change a file's format."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

State = dict[str, Any]
Built = TypeVar("Built")


class Record:
    """Saves the attributes `names` under their own names, and `renamed` as key="attribute"."""

    def __init__(self, *names: str, **renamed: str) -> None:
        self.keys = {name: name for name in names} | renamed

    def dump(self, owner: object) -> State:
        """Read the saved attributes of `owner`."""
        return {key: getattr(owner, name) for key, name in self.keys.items()}

    def parse(self, build: Callable[..., Built], state: Mapping[str, Any], **more: Any) -> Built:
        """Call `build` with the saved attributes, and with any `more`."""
        return build(**{name: state[key] for key, name in self.keys.items()}, **more)

    def restore(self, owner: object, state: Mapping[str, Any]) -> None:
        """Set the saved attributes of `owner`."""
        for key, name in self.keys.items():
            setattr(owner, name, state[key])


# What `mfgtorch.load` reads. Each solver's own records are in `solver_states`.
LAYOUT = Record(
    "steps", "state_dim", "action_dim", "period", "common_noise", "centre", "spread",
    "action_bounds", "dense", "populations", "positive", "reads_alive", "state_counts",
    "action_counts", "dt", "varying_bounds", "price_dim", "walls", "action_periods",
)  # fmt: skip
NAMES = Record("states", "actions", "prices")  # a layout's entry "names", if it has any
CROWD = Record(
    "particles", "mean", "variance", "alive", "actions", "action_mean", "action_variance",
    "precision", "pull", "base",
)  # fmt: skip
STATE_SPACE = Record("periods", "walls", "boundaries", "positive", "counts")
BASIS = Record("centre", "scale", "box", "directions", "knots", "pieces", bumps="rbfs")
EXPONENTIAL = Record("rate", "weight")
