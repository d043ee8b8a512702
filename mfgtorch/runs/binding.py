"""Gives a policy the action bounds of its game, which no checkpoint can hold."""

import copy
from collections.abc import Mapping

from mfgtorch.games import Game, Problem
from mfgtorch.model import Model
from mfgtorch.policies import ExtrapolatedPolicy, Policy, StepwisePolicy
from mfgtorch.runs.time_step import refined
from mfgtorch.simulation import bounds_of


def bound(policy: Policy, games: Mapping[str, Problem]) -> Policy:
    """Return `policy`, or a copy that keeps to any varying bounds of its populations' `games`."""
    if not isinstance(policy, StepwisePolicy):
        return policy
    if isinstance(policy, ExtrapolatedPolicy):
        levels = [policy.level(index) for index in range(len(policy.weights))]
        finer = [
            bound(
                level,
                {n: refined(g, level.layout.refinement(policy.layout)) for n, g in games.items()},
            )
            for level in levels
        ]
        return policy if finer == levels else ExtrapolatedPolicy(finer, policy.weights, policy.pure)
    device = policy.like().device
    models = {
        name: Model(game, False, device, name)
        for name, game in games.items()
        if isinstance(game, Game)
    }
    if bounds := bounds_of(models):
        policy = copy.deepcopy(policy)
        policy.bind(bounds)
    return policy
