"""Brings a checkpoint of any released format up to the present one, a format at a time."""

import torch

from mfgtorch.storage.records import State


def _from_1(checkpoint: State) -> None:
    """Move the state of policy gradient, the only solver then, to a key of its own."""
    learner = checkpoint["learner"]
    learner["method"] = {name: learner.pop(name) for name in ("memory", "warm_up", "history")}
    learner["iterations"] = learner["method"]["history"]["iterations"]


def _from_2(checkpoint: State) -> None:
    """Mark that the policy read a circle's mean as if on a line, and had no known misfit."""
    layout = checkpoint["learner"]["layout"]
    layout["seamless"] = layout["period"] is None
    if refinement := checkpoint["learner"]["method"].get("refinement"):
        refinement.setdefault("misfit", 0.0)


def _from_3(checkpoint: State) -> None:
    """Record that nobody could leave, and that there was one population."""
    for holder in filter(None, (checkpoint["learner"], checkpoint.get("solution"))):
        flow = holder["mean_field"]
        flow["alive"] = torch.ones_like(flow["mean"][..., :1])
    if "refinement" in (method := checkpoint["learner"]["method"]):
        side = {name: method.pop(name) for name in ("watch", "terminal", "payoff")}
        method["sides"] = {"": {**side, "landings": {}}}


def _from_4(checkpoint: State) -> None:
    """Name and version the solver's state. The grid kept none, so its run begins again."""
    learner = checkpoint["learner"]
    method, solver = learner.pop("method"), None
    added = {"action_bounds": None, "dense": False, "populations": None}
    layout = learner["layout"] = added | learner["layout"]
    for each in (layout["populations"] or {}).values():
        each.setdefault("dense", False)
    learner["pilots"] = method.pop("pilots", 0)
    if "history" in method:
        history = _renamed(method["history"], pace="damping", swing="reversals")
        solver = {"name": "policy_gradient", "state": method | {"history": history}}
    elif method:  # their answer is the policy itself
        learner["assessment"]["vector"] = None
        name = "fitted_q" if "pool" in method else "fitted_value"
        solver = {"name": name, "state": (_fitted_q if "pool" in method else _fitted_value)(method)}
    learner["solver"] = solver and solver | {"version": 1}


def _from_5(checkpoint: State) -> None:
    """Record that no coordinate was positive, and that all cells were even.

    The grid's meshes and searches have changed, so an unfinished run of it begins again.
    """
    learner, policy = checkpoint["learner"], checkpoint["state_dict"]
    for layout in (learner["layout"], *(learner["layout"]["populations"] or {}).values()):
        layout["positive"] = ()
    for prefix in [key.removesuffix("ends") for key in policy if key.endswith(".ends")]:
        if checkpoint["config"].get("solver") == "grid":
            ends = policy[f"{prefix}ends"]
            policy[f"{prefix}stretch"] = torch.zeros_like(ends)
            policy[f"{prefix}levels"] = ends.new_zeros(ends.shape[1], 0)
            policy[f"{prefix}jumps"] = torch.zeros(0, dtype=torch.bool)
            policy[f"{prefix}pure"] = torch.tensor(False)
    if learner["solver"] and learner["solver"]["name"] == "grid":
        learner["solver"] = None


def _from_6(checkpoint: State) -> None:
    """Call Anderson's damping its learning rate, which Lightning's callbacks read."""
    for optimizer in checkpoint.get("optimizer_states", []):
        groups = optimizer["param_groups"]
        groups[:] = [_renamed(group, share="lr") for group in groups]


def _from_7(checkpoint: State) -> None:
    """Nothing has to change. The format has only gained the network's state and values."""


def _from_8(checkpoint: State) -> None:
    """Record that no policy read the share of agents still in the game."""
    layout = checkpoint["learner"]["layout"]
    for each in (layout, *(layout["populations"] or {}).values()):
        each["reads_alive"] = False


def _from_9(checkpoint: State) -> None:
    """Record that no state or action was finite."""
    for layout in _layouts(checkpoint):
        layout.update(state_counts=(), action_counts=())


def _from_10(checkpoint: State) -> None:
    """Record that the horizon was finite, the bounds fixed, and that there were no prices."""
    for layout in _layouts(checkpoint):
        layout.update(dt=None, varying_bounds=False, price_dim=0)


def _from_11(checkpoint: State) -> None:
    """Add the walls and the solvers' new fields.

    The solver's state is marked, so that `runs.run_migrations` can drop it if its game has changed.
    An action on a circle was an interval, and the saved policy stays one of that.
    """
    checkpoint["learner"]["before_format_12"] = True
    solver = checkpoint["learner"]["solver"]
    if solver and solver["name"] == "fitted_q":  # no mask had forbidden an action
        solver["version"] += 1
        for batch in solver["state"]["replay"]["batches"]:
            batch["forbidden"] = batch["actions"][..., :0].bool()
    sizes = (checkpoint.get("fingerprint") or {}).get("sizes", {})
    for layout in _layouts(checkpoint):
        layout.update(walls=None, action_periods=())
    for level in _levels(checkpoint):
        for name, layout in (level["populations"] or {"": level}).items():
            key = f"{name}.state_bounds[".lstrip(".")
            ends = tuple(end for each, end in sizes.items() if each.startswith(key))
            if ends:
                layout["walls"] = (ends[: len(ends) // 2], ends[len(ends) // 2 :])


def _from_12(checkpoint: State) -> None:
    """Drop the state of the three grids. Their answers stay, and a resumed run begins from those.

    Record that the cells of a grid's policy lay in the same place at all levels, and that its
    jumps lay half-way between them.
    """
    learner = checkpoint["learner"]
    if learner["solver"] and learner["solver"]["name"] in ("grid", "stationary_grid", "finite"):
        learner["solver"] = None
    limit = (checkpoint.get("solution") or {}).get("extrapolation") or {}
    for policy in (checkpoint["state_dict"], *(each[1] for each in limit.get("levels", []))):
        for prefix in [key.removesuffix("jumps") for key in policy if key.endswith("jumps")]:
            if f"{prefix}stretch" in policy and f"{prefix}table" in policy:
                for name in ("shifts", "margins"):
                    policy[prefix + name] = policy[f"{prefix}ends"].new_zeros(0)


def _from_13(checkpoint: State) -> None:
    """Record that the temperature had never been annealed, and that no iteration was timed."""
    learner = checkpoint["learner"]
    if observer := checkpoint.get("callbacks", {}).get("Observer"):
        observer["seconds"] = [torch.nan] * learner["iterations"]
    learner["temperature_factors"] = (1.0, 1.0)
    if (solver := learner["solver"]) and solver["name"].endswith("fitted_value"):
        solver["version"] += 1
        solver["state"]["refinement"]["first_level"] = 0


def _levels(checkpoint: State) -> list[State]:
    """List the layouts of the game's own steps, and of any finer ones."""
    limit = (checkpoint.get("solution") or {}).get("extrapolation") or {}
    return [checkpoint["learner"]["layout"], *(each[0] for each in limit.get("levels", []))]


def _layouts(checkpoint: State) -> list[State]:
    """List the layouts of all levels and populations."""
    levels = _levels(checkpoint)
    return [each for level in levels for each in (level, *(level["populations"] or {}).values())]


def _fitted_value(method: State) -> State:
    populations = {}
    for name, side in method["sides"].items():
        watch = {"empty_sweeps": 0} | side.pop("watch")
        guard = {key.replace("sweeps", "passes"): value for key, value in watch.items()}
        populations[name] = _renamed(side, landings="boundaries") | {"guard": guard}
    return {key: method[key] for key in ("refinement", "coarser")} | {"populations": populations}


def _fitted_q(method: State) -> State:
    state = _renamed(
        method, used="last_layers", size="last_paths", opening="warming_up", unfit="class_error",
        pool="replay", fitted="work",
    )  # fmt: skip
    batches = state["replay"]["batches"]
    batches[:] = [_renamed(batch, left="terminated", round="episode") for batch in batches]
    errors = ("residual", "noise", "bias", "hidden", "misfit", "unreached")
    words = {"choice": "action", "push": "effect", "bend": "nonlinearity"}
    known = state.pop("known").items()
    evidence = {" ".join(words.get(w, w) for w in key.split()): share for key, share in known}
    return state | {"errors": dict(zip(errors, state["errors"], strict=True)), "evidence": evidence}


def _renamed(state: State, **names: str) -> State:
    return {names.get(key, key): value for key, value in state.items()}


MIGRATIONS = (
    _from_1, _from_2, _from_3, _from_4, _from_5, _from_6, _from_7, _from_8, _from_9, _from_10,
    _from_11, _from_12, _from_13,
)  # fmt: skip
