"""Stochastic gradient ascent through simulated paths (Han and E, 2016; Carmona and Laurière, 2022).

Each batch of agents is its own crowd, so the crowd follows the policy at every step. The optimizer
is SOAP (Vyas et al., 2025), and the answer is a running average of its iterates (Polyak and
Juditsky, 1992). Between the first and the last step of `run`, nothing leaves the device.
"""

import contextlib
import copy
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from mfgtorch.approximation import soap
from mfgtorch.entropy import Regulariser, total_temperature
from mfgtorch.model import Model
from mfgtorch.policies import Layout, Policy, policies_of
from mfgtorch.policies.deep import DEPTH, WIDTH
from mfgtorch.simulation.batches import Batch, Size, draw_batches
from mfgtorch.simulation.simulator import Usage
from mfgtorch.simulation.walk import Walker
from mfgtorch.solvers.policy_gradient.network.gradient import Gradient
from mfgtorch.solvers.policy_gradient.network.tuning import TUNING
from mfgtorch.storage.records import State
from mfgtorch.storage.solver_states import PACE


@dataclass
class Pace:
    """Where the training stands."""

    steps: int = 0  # since the optimizer was made
    doublings: int = 0  # of the batch
    blow_ups: int = 0  # each has halved the rate
    scale: float = 1.0  # the payoff that is at stake
    noisy: bool = True  # whether agents meet any noise after the start

    @property
    def rate(self) -> float:
        rising = min(1.0, (self.steps + 1) / TUNING.warm_up)
        return TUNING.rate * rising / (1 + self.steps / TUNING.half_life) / 2**self.blow_ups


class Trainer:
    """Improves its own `iterate`, and keeps the running average of that in `policy`."""

    def __init__(
        self,
        models: Mapping[str, Model],
        entropy: Regulariser,
        policy: Policy,
        usage: Usage,
        planning: bool,
        particles: int,
    ) -> None:
        self.models, self.model, self.entropy = models, next(iter(models.values())), entropy
        self.temperature = total_temperature(entropy, self.model.steps, self.model.delta)
        self.policy, self.iterate = policy, copy.deepcopy(policy).requires_grad_()
        self.walkers = {name: Walker(model, entropy) for name, model in models.items()}
        self.gradient = Gradient(self.iterate, self.walkers, planning)
        self.usage, self.particles, self.pace = usage, particles, Pace()
        # A density needs more particles than a batch has, so such a crowd is simulated apart.
        dense = any(each.layout.dense for each in policies_of(policy).values())
        self.apart = dense and not (planning or self.model.common_dim)
        self.beliefs: Mapping[str, float] = {}  # means at which the crowds are held for now
        self.restart()

    def regularise(self, entropy: Regulariser) -> None:
        """Go on at the temperatures of `entropy`."""
        for walker in self.walkers.values():
            walker.entropy = entropy

    def restart(self) -> None:
        """Begin with a new optimizer, at the present `iterate`."""
        self.optimizer = soap(self.gradient.parameters)
        self.pace.steps, self.length = 0, self.iterate.like().new_zeros(2)
        self.policy.load_state_dict(self.iterate.state_dict())

    def size(self) -> Size:
        """Return the shape of a training batch."""
        doublings = self.pace.doublings
        if not self.model.common_dim:
            return Size(1, TUNING.paths * 2**doublings)
        agents = min(max(8 * self.model.state_dim, 32), 128)
        scenarios = max(TUNING.fewest_scenarios, TUNING.scenario_paths // agents)
        return Size(scenarios * 2 ** ((doublings + 1) // 2), agents * 2 ** (doublings // 2))

    def batches(
        self, size: Size, count: int, generator: torch.Generator, white: bool = False
    ) -> list[Batch]:
        """Draw `count` batches of all populations."""
        return draw_batches(self.models, size, count, generator, white or self.model.common_dim > 0)

    def run(self, count: int, generator: torch.Generator) -> dict[str, float] | None:
        """Take `count` steps. Return the mean payoffs, or None if the steps had to be undone."""
        batches, crowds = self.batches(self.size(), count, generator), []
        if self.apart:
            size, renewals = Size(1, self.particles), math.ceil(count / TUNING.flow_life)
            crowds = self.batches(size, renewals, generator, white=True)
        paths, particles = count * self.size().paths, len(crowds) * self.particles
        self.usage.count(paths * len(self.models), particles * len(self.models))
        before = copy.deepcopy(self.policy.state_dict())
        with self.trusting():
            payoffs = self.ascend(batches, crowds)
        kept = payoffs.isfinite().all(-1)
        if kept.double().mean() > 0.75 and self.iterate.vector().isfinite().all():
            return dict(zip(self.models, payoffs[kept].mean(0).tolist(), strict=True))
        steps, self.pace.blow_ups = self.pace.steps, self.pace.blow_ups + 1
        self.iterate.load_state_dict(before)
        for learner in self.gradient.learners.values():
            for parameter in learner.parameters():
                parameter.detach().zero_()
        self.restart()
        self.pace.steps = steps - count
        return None

    @torch.enable_grad()
    def ascend(self, batches: list[Batch], crowds: list[Batch]) -> Tensor:
        """Take one step on each batch, and return the payoffs, which are NaN for a failed step."""
        pace, flow, payoffs = self.pace, None, []
        average = [parameter.detach() for parameter in self.policy.parameters()]
        for index, batch in enumerate(batches):
            if self.beliefs:
                flow = self.gradient.flow(batch).held_at(self.beliefs)
            elif crowds and index % TUNING.flow_life == 0:
                flow = self.gradient.flow(crowds[index // TUNING.flow_life])
            seen = self.gradient(batch, flow, pace.scale, pace.noisy)
            sound = self._clip()
            self.optimizer.param_groups[0]["lr"] = pace.rate
            self.optimizer.step()
            pace.steps += 1
            with torch.no_grad():
                for mean, parameter in zip(average, self.gradient.own, strict=True):
                    mean.lerp_(parameter, min(1.0, TUNING.averaging / pace.steps))
                payoff = torch.stack([each.track.payoff.mean() for each in seen.values()])
                payoffs.append(torch.where(sound, payoff, math.nan))
        return torch.stack(payoffs)

    @contextlib.contextmanager
    def trusting(self) -> Iterator[None]:
        """Stop checking that the game leaves its arguments alone, which the pilots have seen."""
        with contextlib.ExitStack() as stack:
            for model in self.models.values():
                stack.enter_context(model.calls.trusting())
            yield

    @torch.no_grad()
    def _clip(self) -> Tensor:
        """Shorten a rare long gradient, and drop one that is not finite. Tell if it was finite."""
        own = len(self.gradient.own)
        parts = self.gradient.parameters[:own], self.gradient.parameters[own:]
        groups = [[p.grad for p in group if p.grad is not None] for group in parts]
        lengths = torch.stack([_length(group, self.length) for group in groups])
        finite = lengths.isfinite()
        usual = torch.where(self.length > 0, self.length, lengths)
        clipped = lengths.minimum(TUNING.clip * usual)
        self.length = torch.where(finite, torch.lerp(usual, clipped, 0.1), self.length)
        factors = torch.where(finite & (lengths > 0), clipped / lengths, 0.0)
        for group, factor in zip(groups, factors, strict=True):
            for gradient in group:
                gradient.nan_to_num_(0.0, 0.0, 0.0).mul_(factor)
        return finite[0]

    def save_state(self) -> State:
        """Return all that later steps depend on, except `policy`."""
        return {
            "pace": PACE.dump(self.pace),
            "length": self.length,
            "affine": {name: walker.affine for name, walker in self.walkers.items()},
            "iterate": self.iterate.state_dict(),
            "learners": {n: each.state_dict() for n, each in self.gradient.learners.items()},
            "optimizer": self.optimizer.state_dict(),
        }

    def load_state(self, state: State) -> None:
        """Take up what `save_state` returned."""
        self.pace, self.length = PACE.parse(Pace, state["pace"]), state["length"].to(self.length)
        self.iterate.load_state_dict(state["iterate"])
        for name, learner in self.gradient.learners.items():
            learner.load_state_dict(state["learners"][name])
            learner.walker.affine = state["affine"][name]
        self.optimizer.load_state_dict(state["optimizer"])


def _length(gradients: list[Tensor], like: Tensor) -> Tensor:
    if not gradients:
        return like.new_zeros(())
    return torch.stack([gradient.norm().to(like) for gradient in gradients]).norm()


def memory_of(layout: Layout, sizes: Mapping[str, int]) -> int:
    """Estimate the bytes of the largest batch's tape, and of the weights with SOAP's state."""
    width, depth = sizes.get("policy.width", WIDTH), sizes.get("policy.depth", DEPTH)
    dim, actions = layout.state_dim * (1 + 2 * layout.common_noise), layout.action_dim
    paths = max(TUNING.pilot_paths, 16 * layout.state_dim) * (1 + 3 * layout.common_noise)
    tape = layout.steps * paths * (4 * width * (3 * depth + 6) + 100 * (dim + actions))
    weights = depth * width**2 + layout.steps * dim * (dim + 2 * actions) + 6 * layout.steps**2
    return tape + 4 * 12 * weights
