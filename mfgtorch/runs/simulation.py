"""Plays a finished run's policy in its crowd, for the user to look at the paths."""

import math
from functools import partial
from typing import cast

import torch
from torch import Tensor

from mfgtorch.entropy import Entropy
from mfgtorch.errors import SettingError
from mfgtorch.games import BlackBox, Environment, Game, Problem
from mfgtorch.model import Model
from mfgtorch.policies import Policy
from mfgtorch.population import MeanField
from mfgtorch.reporting.answer import Answer
from mfgtorch.reporting.trajectories import Trajectories
from mfgtorch.simulation import (
    BlackBoxSimulator,
    EnvironmentSimulator,
    Episodes,
    GameSimulator,
    follow_paths,
)

_MOST_ENTRIES = 2**27  # of all the paths
_CHUNK_ENTRIES, _CHUNK = 2**22, 2**13  # of those that are simulated at once, and their agents


def trajectories_of(
    game: Problem, run: Answer, agents: int, generator: torch.Generator
) -> Trajectories:
    """Simulate so many `agents` of one population, whose `game` and answer these are."""
    width = (game.N + 1) * (game.state_dim + game.action_dim + 2)
    if agents * width > _MOST_ENTRIES:
        remedy = f"their paths would be too large; give at most {_MOST_ENTRIES // width:,}"
        raise SettingError("agents", agents, remedy)
    delta = run.supplement.delta
    if delta and not math.isclose(delta * game.N, game.T):
        raise SettingError("T", game.T, f"the run has T={delta * game.N:g}; give the same game")
    entropy = Entropy(run.config["lambda_se"], run.config["lambda_ce"])
    policy, flow = run.policy, run.mean_field
    if isinstance(game, Game):
        parts = _in_game(game, run, entropy, agents, generator)
    else:
        parts = [_in_simulator(game, policy, flow, entropy, agents, generator)]
    return Trajectories.of(game.T / game.N, parts, torch.arange(agents) % len(flow[0].mean))


@torch.no_grad()
def _in_game(
    game: Game, run: Answer, entropy: Entropy, agents: int, generator: torch.Generator
) -> list[list[Tensor]]:
    policy, flow = run.policy, run.mean_field
    model = Model(game, run.config["actions"] == "sampled", flow.common.device, flow.name)
    scenarios, parts = len(flow[0].mean), []
    simulator = GameSimulator(model, entropy, scenarios)
    simulator.calibrate(policy, flow)
    each = math.ceil(agents / scenarios)
    size = max(min(_CHUNK, _CHUNK_ENTRIES // (model.steps * model.state_dim)) // scenarios, 1)
    for done in range(0, each, size):
        noise = simulator.source.plain(generator, 1, scenarios, min(size, each - done))
        follow = partial(follow_paths, model, entropy, policy, flow, noise)
        paths = follow()
        if paths.rewards.isnan().any():
            with model.calls.strictly():
                follow()
        draws = noise.steps[..., model.state_dim :]
        pairs = zip(paths.laws, draws, strict=True)
        actions = torch.cat([law.at(z) if model.sampled else law.mean for law, z in pairs])
        columns = (paths.states, actions, paths.rewards, paths.present)
        parts.append([column.transpose(1, 2).flatten(1, 2) for column in columns])
    return parts


def _in_simulator(
    game: Problem,
    policy: Policy,
    flow: MeanField,
    entropy: Entropy,
    agents: int,
    generator: torch.Generator,
) -> list[Tensor]:
    device = flow.common.device
    simulator = (
        BlackBoxSimulator(game, entropy, device)
        if isinstance(game, BlackBox)
        else EnvironmentSimulator(cast(Environment, game), entropy, device)
    )
    batches = [simulator.follow(policy, agents, generator, flow)]
    while (played := sum(batch.size for batch in batches)) < agents:  # some may have sat out
        batches.append(simulator.follow(policy, agents - played, generator, flow))
    data, steps = Episodes.joined(batches), torch.arange(game.N + 1, device=device)[:, None]
    alive = (steps < data.length) | (data.length == game.N)
    rewards = (data.rewards + simulator.bonuses(data, policy, flow)).where(alive[:-1], 0.0)
    return [data.states, data.actions, torch.cat([rewards, 0 * rewards[:1]]), alive]
