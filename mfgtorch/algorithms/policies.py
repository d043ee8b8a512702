"""Whatever a user calls a policy, as one that the core can play."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor, nn

from mfgtorch.errors import SettingError
from mfgtorch.games import Problem, is_stationary, steps_of
from mfgtorch.model import Model, has_varying_bounds, spaces_of
from mfgtorch.policies import Borrowed, FunctionPolicy, Layout, Policy, StepwisePolicy, policies_of

_WANTED = "give one of mfgtorch's, a table [N, S, A], or a function of (step, x)"


def is_table(policy: object) -> bool:
    """Tell whether `policy` is given by its probabilities."""
    return isinstance(policy, Tensor | np.ndarray)


def as_policy(
    policy: Any, models: Mapping[str, Model], layout: Layout, prices: Tensor | None
) -> Policy:
    """Return a policy for the game of `models`, which is made for any given `prices`."""
    if isinstance(policy, Policy):
        check_fit(policy, {name: model.game for name, model in models.items()})
        if isinstance(policy, StepwisePolicy) and (layout.bounds or prices is not None):
            policy = copy.deepcopy(policy)
            policy.bind(layout.bounds)
            policy.quote(prices)
        return policy

    if "" not in models:
        if not (isinstance(policy, Mapping) and policy.keys() == models.keys()):
            remedy = f"give a dict with a function for each of {', '.join(models)}"
            raise SettingError("policy", type(policy).__name__, remedy)
        parts = {n: as_policy(policy[n], {"": m}, layout.of(n), prices) for n, m in models.items()}
        return joined(parts, layout)

    if not callable(policy):
        remedy = "give its .policy" if hasattr(policy, "policy") else _WANTED
        raise SettingError("policy", type(policy).__name__, remedy)
    if layout.price_dim and prices is None:
        raise SettingError("prices", None, "no policy sets a price; give those that are to hold")
    played = FunctionPolicy(Borrowed(policy))
    played.build(layout)
    played.quote(prices)
    return played.requires_grad_(False)


def joined(parts: Mapping[str, Policy], layout: Layout) -> Policy:
    """Return one policy for all populations."""
    if "" in parts:
        return parts[""]
    first = next(iter(parts.values()))
    assert isinstance(first, StepwisePolicy)
    if isinstance(first, FunctionPolicy):
        whole: StepwisePolicy = FunctionPolicy([part.function for part in parts.values()])
    else:
        whole = type(first)(**first.options())
    whole.layout = layout
    whole.parts = nn.ModuleList(parts.values())
    return whole


def check_fit(policy: Policy, games: Mapping[str, Problem], key: str = "policy") -> None:
    """Refuse a policy that is untrained, or was trained on other sizes or bounds."""
    parts = policies_of(policy).values() if hasattr(policy, "layout") else []
    layouts = [part.layout for part in parts]
    trained = [
        (e.steps, e.state_dim, e.action_dim, e.action_space.box, e.stationary, e.varying_bounds)
        for e in layouts
    ]
    wanted = [
        (
            steps_of(g),
            g.state_dim,
            g.action_dim,
            spaces_of(g)[1].box,
            is_stationary(g),
            has_varying_bounds(g),
        )
        for g in games.values()
    ]
    if trained != wanted or list(policies_of(policy)) != list(games):
        remedy = "give one trained on a game of these sizes, action_bounds and populations"
        raise SettingError(key, type(policy).__name__, remedy)
