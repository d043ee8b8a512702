"""The saved state of each solver. A change to one needs a new version, and a migration."""

from typing import Any

from torch import Tensor

from mfgtorch.storage.records import Record, State

VERSIONS = {
    "policy_gradient": 1, "fitted_value": 2, "fitted_q": 2, "network": 1, "grid": 4,
    "stationary_fitted_value": 2, "algorithm": 1,
}  # fmt: skip

# All solvers
COUNTS = Record("iterations", "steps")
USAGE = Record("trajectories", "particles", "pilots")
ASSESSMENT = Record("error", "gap", "vector")
MARKET = Record("prices", "jacobian", "probed", "step", "lengths", "unmet", "coarser", "pressed")
ROOT_SEARCH = Record("damping", "refusals", "error", "direction", "trials", "share")

# Policy gradient
HISTORY = Record("iterations", "records", "damping", "reversals")
WARM_UP = Record("active", "iterations", "calm")

# Its network route
PACE = Record("steps", "doublings", "blow_ups", "scale", "noisy")
CHECK = Record("steps", "bound", "likely", "value", "shape")

# Fitted value iteration
REFINEMENT = Record(
    "level", "residuals", "settled", "misfit", "value_misfit", "coarser_misfit", "floor",
    "first_level",
)  # fmt: skip
RUNAWAY_GUARD = Record("lost_passes", "growing_passes", "size", "empty_passes")

# Its route for games without an end
SETTLING = Record("usual", "arrived", "escapes")
# Fitted Q-iteration
FITTED_Q = Record(
    "layers", "last_layers", "last_paths", "evidence", "warming_up", "guarded", "error",
    "class_error", "payoff",
)  # fmt: skip
REPLAY = Record("wanted", "moved", "residuals")
EPISODES = Record(
    "states", "actions", "variances", "rewards", "length", "terminated", "episode", "remainder",
    "forbidden",
)  # fmt: skip
FIT_ERRORS = Record("residual", "noise", "bias", "hidden", "misfit", "unreached")
PROBES = Record("x", "mean", "variance", "shares", "laws", "noise")

# The grid
_AXIS = ("low", "high", "cells", "periodic", "centred")
AXES = {
    "even": Record(*_AXIS),
    "stretched": Record(*_AXIS, "focus", "scale"),
    "levels": Record(*_AXIS, "values"),
    "shifted_levels": Record(*_AXIS, "values", "shifts"),
}
RESOLUTION = Record(
    "nodes", "size", "quadratic", "windows", "multimodal", "rough", "monotone", "landings", "noisy"
)
LAWS = {
    "points": Record("action", "spread", "side"),
    "densities": Record(
        "action", "spread", "mean", "variance", "covariance", "low", "high", "marginals", "weights"
    ),
    "choices": Record("logits", "shares"),
}
DECISION = Record("value", "motion", "faults", "correction")
REFINEMENT_OF_MESHES = Record(
    "residual", "scan", "stepwise", "surveyed", "fitted", "ranges", "tightenings", "escapes",
    "is_lengthened", "is_kept", "change", "changes", "flow_error", "quadrature", "tail",
)  # fmt: skip
NEWTON = Record("believed", "steady", "units", "jacobians", "is_misled")
CROWD_NORM = Record("weights", "actions", "played", "scales")
PATHS = {
    "damped": Record("logits", "rounds"),
    "descent": Record("logits", "beta"),
    "cooling": Record("logits", "beta", "earlier", "earlier_beta", "fall"),
    "proximal": Record("logits", "beta", "record", "idle"),
    "least_squares": Record("logits", "beta", "unknown", "radius", "stage"),
}


def versioned(name: str, state: State) -> State:
    """Label the `state` of the solver `name` with its present version."""
    return {"name": name, "version": VERSIONS[name], "state": state}


def as_numpy(saved: Any) -> Any:
    """Turn the tensors in `saved` back into the NumPy arrays that they were written from."""
    if isinstance(saved, dict):
        return {key: as_numpy(item) for key, item in saved.items()}
    if isinstance(saved, list):
        return [as_numpy(item) for item in saved]
    return saved.numpy() if isinstance(saved, Tensor) else saved
