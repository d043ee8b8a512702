"""Tells when a solver's state from an earlier release cannot be taken up."""

from collections.abc import Mapping

from mfgtorch.model import Model, reads_density
from mfgtorch.storage.checkpoint import Checkpoint


def is_outdated(saved: Checkpoint, models: Mapping[str, Model]) -> bool:
    """Tell whether the run must go on from its answer alone, as a warm start does."""
    if saved.progress["solver"] is None:  # a migration has dropped it
        return True
    return bool(saved.progress.get("before_format_12")) and _meant_something_else(models)


def _meant_something_else(models: Mapping[str, Model]) -> bool:
    """Tell whether the same code defined another game before format 12.

    Then the drift was averaged over finite actions, an action on a circle was an interval, and the
    density was not mirrored at walls.
    """
    for model in models.values():
        averaged = model.action_space.choices and not model.state_space.all_finite
        if averaged or model.action_space.periods:
            return True
    return any(model.state_space.confining() for model in models.values()) and reads_density(models)
