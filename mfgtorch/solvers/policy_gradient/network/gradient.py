"""The pathwise gradient of all populations' payoffs, on one batch."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn

from mfgtorch.policies import Policy, policies_of
from mfgtorch.population import MeanField
from mfgtorch.simulation.batches import Batch
from mfgtorch.simulation.walk import Party, Track, Walker, derivatives, flow_of, walk
from mfgtorch.solvers.policy_gradient.network.actors import actor_of, stacked
from mfgtorch.solvers.policy_gradient.network.critic import Critic


class Learner(nn.Module):
    """One population's actor and critic. Only the critic and the `stiffness` are its own state."""

    stiffness: Tensor  # [k], the usual gradient by an action, for each unit of that action

    def __init__(self, policy: Policy, walker: Walker) -> None:
        super().__init__()
        self.walker, self.model = walker, (model := walker.model)
        self.actor = actor = actor_of(policy, walker.entropy.exploring)
        self.critic = Critic(model.steps - 1, actor.inputs, actor.features, model.state_dim)
        self.register_buffer("stiffness", torch.ones(model.action_dim, dtype=torch.float64))
        self.to(model.device)

    def control(self, track: Track) -> tuple[Tensor, Tensor]:
        """Return the critic's control variate, and the costates that it predicts on `track`."""
        model, chart = self.model, self.model.state_space.chart
        predicted = self.critic(stacked(self.actor.readings[1:]))
        with torch.no_grad():
            states = [
                (x, self.walker.states(step, x) if model.common_dim else track.crowds[step])
                for step, x in enumerate(track.mirrored[:-1], 1)
            ]
            mirrored = self.critic(self.actor.read(states))
            costates = torch.stack([-predicted, mirrored]) * self.critic.unit
        landings = chart(torch.stack([*track.states[1:-1], *track.mirrored[:-1]]))
        return 0.5 * (costates.flatten() @ landings.flatten()), predicted

    @torch.no_grad()
    def costates(self, track: Track, gradients: Tensor, predicted: Tensor) -> Tensor:
        """Turn the `gradients` by the inner states into samples of the chart's costates."""
        space = self.model.state_space
        if space.positive:
            x = torch.stack(track.states[1:-1]).flatten(1, 2)
            gradients = gradients * torch.where(space.positive_mask(x), x, 1.0)
        return gradients + 0.5 * predicted * self.critic.unit


class Seen(NamedTuple):
    """What one batch has shown of one population."""

    track: Track
    actions: Tensor  # [N, m, k], each agent's gradient by its mean actions
    costates: Tensor | None  # [N - 1, m, d]


class Gradient:
    """Differentiates the walks of `policy`."""

    def __init__(self, policy: Policy, walkers: Mapping[str, Walker], planning: bool) -> None:
        parts = policies_of(policy)
        self.learners = {name: Learner(parts[name], walker) for name, walker in walkers.items()}
        self.own, self.planning = list(policy.parameters()), planning
        self.parameters = self.own + [p for e in self.learners.values() for p in e.parameters()]

    @torch.no_grad()
    def flow(self, batch: Batch) -> MeanField:
        """Return the flow of one batch that follows the policy."""
        _, shocks = next(iter(batch.values()))
        return flow_of(walk(self._parties(batch), paid=False), shocks.commons())

    def __call__(
        self, batch: Batch, flow: MeanField | None, scale: float, noisy: bool
    ) -> dict[str, Seen]:
        """Set `grad` of all `parameters`. The policy's is that of the payoff times -1 / `scale`.

        If agents are `noisy`, the critics are used and trained.
        """
        tracks = walk(self._parties(batch), flow=flow, planning=self.planning, mirror=noisy)
        predictions = {}
        total = torch.stack([track.payoff.sum() for track in tracks.values()]).sum()
        watched: list[Tensor] = []
        for name, track in tracks.items():
            if noisy and len(track.choices) > 1:
                control, predictions[name] = self.learners[name].control(track)
                total = total + control
            watched += [*(choice.mean for choice in track.choices), *track.states[1:-1]]
        weight = 1 / (scale * track.payoff.numel())
        found = iter(derivatives(-weight * total, [*self.own, *watched]))
        for parameter in self.own:
            parameter.grad = next(found)
        seen, losses = {}, []
        for name, track in tracks.items():
            learner, costates = self.learners[name], None
            actions = torch.stack([next(found) for _ in track.choices]).flatten(1, 2) / -weight
            inner = [next(found) for _ in track.choices[1:]]
            if (held := learner.actor.at_bounds(actions, learner.stiffness)) is not None:
                losses.append(-weight * held)
            if name in predictions:
                by_state = torch.stack(inner).flatten(1, 2) / -weight
                costates = learner.costates(track, by_state, predictions[name])
                losses.append(learner.critic.misfit(predictions[name], costates))
            learner.zero_grad()
            seen[name] = Seen(track, actions, costates)
        if losses:
            torch.autograd.backward(losses, inputs=self.parameters)
        return seen

    def _parties(self, batch: Batch) -> dict[str, Party]:
        for learner in self.learners.values():
            learner.actor.begin()
        return {n: Party(e.walker, e.actor, *batch[n]) for n, e in self.learners.items()}
