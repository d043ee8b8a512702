"""Plays a finished run's policy in its crowd, for the user to look at the paths."""

import math
from collections.abc import Iterator
from functools import partial
from typing import cast

import torch
from torch import Tensor

from mfgtorch.bellman import ValueFunction
from mfgtorch.errors import SettingError
from mfgtorch.games import Game, Problem, delta_of, is_stationary
from mfgtorch.model import Model, Timeline, with_bonus
from mfgtorch.policies import ExtrapolatedPolicy, Policy
from mfgtorch.population import MeanField
from mfgtorch.randomness import normal
from mfgtorch.reporting.answer import Answer
from mfgtorch.reporting.trajectories import Trajectories
from mfgtorch.runs.binding import bound
from mfgtorch.runs.time_step import refined
from mfgtorch.simulation import (
    GameSimulator,
    OpaqueSimulator,
    Paths,
    endless_width,
    follow_endless,
    follow_paths,
    opaque_simulator,
)

_USUAL_STEPS = 100  # in a game without an end
_MOST_ENTRIES = 2**27  # of all the paths
_CHUNK_ENTRIES, _CHUNK = 2**22, 2**13  # of those that are simulated at once, and their agents


def trajectories_of(
    game: Problem, run: Answer, agents: int, generator: torch.Generator, steps: int | None = None
) -> Trajectories:
    """Simulate so many `agents` of one population, whose `game` and answer these are."""
    endless, delta = is_stationary(game), run.supplement.delta
    steps = (steps or _USUAL_STEPS) if endless else game.N
    width = (steps + 1) * (game.state_dim + game.action_dim + 2)
    if agents * width > _MOST_ENTRIES:
        most = _MOST_ENTRIES // width
        key, value = ("agents", agents) if most else ("steps", steps)
        remedy = f"give at most {most:,}" if most else "give fewer"
        raise SettingError(key, value, f"their paths would be too large; {remedy}")
    if delta and not math.isclose(delta, delta_of(game)):
        key, given, own = ("dt", game.dt, delta) if endless else ("T", game.T, delta * game.N)
        raise SettingError(key, given, f"the run has {key}={own:g}; give the same game")
    entropy = run.entropy
    if isinstance(game, Game):
        game = with_bonus(game, entropy)
    policy, flow, fine, stride = run.policy, run.mean_field, game, 1
    if isinstance(policy, ExtrapolatedPolicy) and run.finest_flow:
        policy, flow = policy.level(-1), run.finest_flow.of(flow.name)
        fine = refined(game, stride := policy.layout.refinement(run.policy.layout))
        if isinstance(game, Game):  # the finest level took each rough function's means
            coarse = Model(game, run.config["actions"] == "sampled", flow.common.device, flow.name)
            fine = Timeline({"": coarse}, run.mean_field).averaged(fine)
    policy = bound(policy, {"": fine})
    device, sampled = flow.common.device, run.config["actions"] == "sampled"
    if opaque := opaque_simulator(fine, entropy, device):
        chunks = _in_simulator(opaque, policy, flow, agents, generator)
    else:
        model = Model(cast(Game, fine), sampled, device, flow.name)
        simulator = GameSimulator(model, entropy, len(flow[0].mean))
        chunks = _in_game(simulator, policy, flow, agents, generator)
        if endless:
            values = run.supplement.values if not model.averages else None
            chunks = _without_end(
                simulator, policy, flow, agents, generator, steps * stride, values
            )
    parts = [_thinned(chunk, stride) for chunk in chunks]
    scenario = torch.arange(agents) % len(flow[0].mean)
    return Trajectories.of(delta_of(game), parts, scenario, run.policy.layout.names)


def _thinned(chunk: list[Tensor], stride: int) -> list[Tensor]:
    """Keep every `stride`-th step of paths, with the rewards of those in between."""
    states, actions, rewards, alive = chunk
    paid = torch.cat([rewards[:-1].unflatten(0, (-1, stride)).sum(1), rewards[-1:]])
    return [states[::stride].clone(), actions[::stride].clone(), paid, alive[::stride].clone()]


@torch.no_grad()
def _in_game(
    simulator: GameSimulator,
    policy: Policy,
    flow: MeanField,
    agents: int,
    generator: torch.Generator,
) -> Iterator[list[Tensor]]:
    model, entropy, scenarios = simulator.model, simulator.entropy, len(flow[0].mean)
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
        yield _columns(model, paths, noise.steps)


@torch.no_grad()
def _without_end(
    simulator: GameSimulator,
    policy: Policy,
    flow: MeanField,
    agents: int,
    generator: torch.Generator,
    steps: int,
    values: ValueFunction | None,
) -> Iterator[list[Tensor]]:
    model, crowd = simulator.model, flow[0]
    simulator.calibrate(policy, flow)
    size = max(min(_CHUNK, _CHUNK_ENTRIES // (steps * model.state_dim)), 1)
    value = partial(values.at, 0, crowd=crowd) if values else None
    for done in range(0, agents, size):
        count = min(size, agents - done)
        drawn = torch.randint(crowd.particles.shape[1], (count,), generator=generator)
        x = crowd.particles[None, :, drawn.to(model.device)]
        noise = normal(generator, steps, 1, 1, count, endless_width(model)).to(x)
        follow = partial(follow_endless, model, simulator.entropy, policy, crowd, x, noise, value)
        if (paths := follow()).rewards.isnan().any():
            with model.calls.strictly():
                follow()
        yield _columns(model, paths, noise)


def _columns(model: Model, paths: Paths, noise: Tensor) -> list[Tensor]:
    """Return the states, actions, rewards and presence of all scenarios' agents."""
    pairs = zip(paths.laws, model.dynamics.exploration(noise), strict=True)
    actions = torch.cat([law.at(z) if model.sampled else law.mean for law, z in pairs])
    columns = (paths.states, actions, paths.rewards, paths.present)
    return [column.transpose(1, 2).flatten(1, 2) for column in columns]


def _in_simulator(
    simulator: OpaqueSimulator,
    policy: Policy,
    flow: MeanField,
    agents: int,
    generator: torch.Generator,
) -> Iterator[list[Tensor]]:
    last = simulator.steps
    steps = torch.arange(last + 1, device=flow.common.device)[:, None]
    while agents > 0:
        data = simulator.follow(policy, min(agents, _CHUNK), generator, flow)
        alive, agents = (steps < data.length) | (data.length == last), agents - data.size
        rewards = (data.rewards + simulator.bonuses(data, policy, flow)).where(alive[:-1], 0.0)
        yield [data.states, data.actions, torch.cat([rewards, 0 * rewards[:1]]), alive]
