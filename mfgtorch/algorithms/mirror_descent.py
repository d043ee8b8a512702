"""Online mirror descent."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfgtorch.algorithms.base import Algorithm, AlgorithmState
from mfgtorch.algorithms.mdp import MeanFieldMDP
from mfgtorch.errors import check_number

_SHARE = 0.5  # of the longest step that seems stable
_GROWTH = 2.0  # of the rate from one step to the next, at most
_LONGEST = 1e6  # times the first rate, from which a step is a best response


@dataclass(frozen=True)
class MirrorDescent(Algorithm):
    """Online mirror descent (Pérolat et al., 2022) adds up the policy's own Q-values:

        y ← (y + α Q^π) / (1 + α δ λ),    π ← softmax(y).

    λ is the temperature, and under Tsallis's entropy its law takes the softmax's place. The method
    converges in monotone games. Where agents gain by doing as the others do, it may cycle.

    With no `rate` α, each step is as long as the last change of the Q-values allows (Malitsky and
    Mishchenko, 2020).
    """

    rate: float | None = None

    def __post_init__(self) -> None:
        if self.rate is not None:
            check_number("rate", self.rate, above=0)

    def init(self, problem: MeanFieldMDP) -> AlgorithmState:
        policy = problem.uniform()
        return {"policy": policy, "scores": torch.zeros_like(policy)}

    def step(self, problem: MeanFieldMDP, state: AlgorithmState) -> AlgorithmState:
        flow = problem.flow(state["policy"])
        q = problem.q_values(flow, state["policy"])
        chosen = {"rate": self.rate} if self.rate else _adapted(state, q, problem.masses(flow))

        entropy_weight = problem.dt * problem.temperatures[:, None, None]
        scores = (state["scores"] + chosen["rate"] * q) / (1 + chosen["rate"] * entropy_weight)
        if entropy_weight.any():
            policy = problem.greedy(entropy_weight * scores)
        else:
            policy = scores.softmax(-1)
        return {"policy": policy, "scores": scores, **chosen}


def _adapted(state: AlgorithmState, q: Tensor, masses: Tensor) -> AlgorithmState:
    """Choose the rate for a step with the Q-values `q`, and keep what the next choice needs."""
    now = {"q": q, "scores": state["scores"], "policy": state["policy"]}
    if "last" not in state:
        rate = 1 / (_size(q, state["policy"], masses) or 1.0)
        return {"rate": rate, "last": now | {"longest": _LONGEST * rate}}

    last = state["last"]
    between = (last["policy"] + now["policy"]) / 2
    step = _size(now["scores"] - last["scores"], between, masses)
    reaction = _size(q - last["q"], between, masses)
    stable = _SHARE * step / reaction if step and reaction else last["longest"]
    rate = min(stable, _GROWTH * state["rate"], last["longest"])
    return {"rate": rate, "last": now | {"longest": last["longest"]}}


def _size(table: Tensor, policy: Tensor, masses: Tensor) -> float:
    """Return the spread of `table` over the actions of `policy`, which is Fisher's norm."""
    table = table.nan_to_num(0, 0, 0)  # an action that is not allowed has no value
    centred = table - (policy * table).sum(-1, keepdim=True)
    variances = (policy * centred.square()).sum(-1)
    return float((masses[:-1] * variances).sum(1).mean().sqrt())
