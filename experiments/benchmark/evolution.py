"""CMA-ES and PGPE on mfgtorch's simulator, with shared noise and the true mean field."""

import itertools
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import cma
import numpy as np
import torch
from evotorch.algorithms.functional import pgpe, pgpe_ask, pgpe_tell
from torch import Tensor

import mfgtorch as mfg
from mfgtorch import theory
from mfgtorch.model import Model
from mfgtorch.randomness import stream
from mfgtorch.simulation import GameSimulator, Request

BUDGETS = (50_000, 100_000, 200_000, 300_000)  # all simulated paths, pilots included
_GAME, _ENTROPY = mfg.LinearQuadratic(), mfg.ShannonEntropy()
Score = Callable[[Tensor, Tensor], Tensor]  # (centre, candidates) → rewards


@dataclass(frozen=True)
class Peer:
    """One method with one choice of its settings."""

    method: str
    sampling: str
    paths: int
    population: int
    spread: float
    rate: float | None = None


def grid(method: str, sampling: str) -> list[Peer]:
    """The 24 settings that are tried for each peer."""
    if method == "CMA-ES":
        choices = itertools.product((16, 64, 256, 1024), (6, 12, 24), (0.2, 0.6))
        return [Peer(method, sampling, *choice) for choice in choices]
    rates = itertools.product((16, 64, 256), (8, 24), (0.1,), (0.03, 0.1, 0.3, 1.0))
    return [Peer(method, sampling, *choice) for choice in rates]


def _cma(peer: Peer, start: Tensor, score: Score, seed: int) -> Iterator[Tensor]:
    options = {"popsize": peer.population, "seed": seed + 1, "verbose": -9}
    search = cma.CMAEvolutionStrategy(start.numpy(), peer.spread, options)
    while True:
        asked = search.ask()
        search.tell(
            asked, (-score(torch.tensor(search.mean), torch.tensor(np.array(asked)))).tolist()
        )
        yield torch.tensor(search.mean)


def _pgpe(peer: Peer, start: Tensor, score: Score, seed: int) -> Iterator[Tensor]:
    torch.manual_seed(seed)  # EvoTorch draws from the global generator
    state = pgpe(
        center_init=start,
        center_learning_rate=peer.rate,
        stdev_learning_rate=0.1,
        objective_sense="max",
        stdev_init=peer.spread,
    )
    while True:
        asked = pgpe_ask(state, popsize=peer.population)
        state = pgpe_tell(state, asked, score(state.optimizer_state.center, asked))
        yield state.optimizer_state.center


def race(task: tuple[Peer, int]) -> list[tuple[float, float, float]]:
    """Trajectories, seconds and the exploitability of the later half's average, at each budget."""
    peer, seed = task
    simulator, policy = GameSimulator(Model(_GAME), _ENTROPY), mfg.ConstantGainPolicy()
    policy.build(simulator.layout())
    gain, variance, _ = theory.equilibrium(_GAME, _ENTROPY).policy.per_step(_GAME.N)
    policy.load_vector(torch.tensor([gain[0], *np.log(variance)]))
    field = simulator.population(policy, 4096, stream(seed, "true"))
    policy.restart(stream(seed, "policy", 0))  # mfgtorch's own start on this seed
    iterates = [policy.vector()]

    def score(centre: Tensor, candidates: Tensor) -> Tensor:
        policy.load_vector(centre)
        request = Request(policy, field, peer.paths, peer.sampling, stream(seed, len(iterates)))
        return simulator.values(request, candidates).nan_to_num(-1e30)

    search = (_cma if peer.method == "CMA-ES" else _pgpe)(peer, iterates[0], score, seed)
    marks, start = [], time.perf_counter()
    before, pilots = (
        simulator.usage.total,
        peer.sampling == "importance",
    )  # the true field is a gift
    for budget in BUDGETS:
        while simulator.usage.total - before + peer.paths * (peer.population + pilots) <= budget:
            iterates.append(next(search))
        answer = torch.stack(iterates[len(iterates) // 2 :]).mean(0).numpy()
        gap = theory.exploitability(_GAME, _ENTROPY, theory.Feedback(answer[0], np.exp(answer[1:])))
        marks.append((float(simulator.usage.total - before), time.perf_counter() - start, gap))
    return marks
