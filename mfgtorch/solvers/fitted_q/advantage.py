"""A warm start for finite actions in real states: natural policy gradient (Kakade, 2001).

There a value has cliffs where agents leave, which no smooth basis follows, and over hundreds of
backups its errors outgrow what one action changes. So this start regresses the returns themselves,
with generalised advantage estimation (Schulman et al., 2016). All steps get the same law.
"""

import copy
from collections.abc import Iterable

import torch
from torch import Tensor

from mfgtorch.approximation import least_squares
from mfgtorch.entropy import Regulariser
from mfgtorch.policies import AutoPolicy, Layout
from mfgtorch.population import Crowd
from mfgtorch.simulation import Episodes
from mfgtorch.solvers.fitted_q.design import encoded, layer_sizes, layered_basis
from mfgtorch.solvers.fitted_q.improvement import mirror_step
from mfgtorch.solvers.fitted_q.masks import Masks
from mfgtorch.solvers.fitted_q.tuning import TUNING
from mfgtorch.spaces import Categorical, family_of, outputs_of

_PROBES = 4096  # states at which the new laws are fitted


def starts_by_policy_gradient(layout: Layout) -> bool:
    """Tell whether a game has finite actions and a real state, and so takes this warm start."""
    return bool(layout.action_counts) and not layout.state_space.all_finite


class AdvantageStep:
    """One step of `policy`, which has played `data` and is the same at all times."""

    def __init__(self, data: Episodes, policy: AutoPolicy) -> None:
        paths = int((data.length.cumsum(0) <= TUNING.advantage_samples).sum())
        self.data, self.policy = data.rows(torch.arange(max(paths, 1)).to(data.length)), policy
        self.steps = torch.arange(len(data.actions), device=data.length.device)[:, None]
        self.playing = self.steps < self.data.length
        self.x, layout = self.data.states[:-1][self.playing], policy.layout
        self.some = slice(None, None, -(-len(self.x) // _PROBES))
        counts = layer_sizes(layout.state_dim, TUNING.advantage_layers)
        self.basis = layered_basis(self.x[self.some], layout.state_space, counts)
        self.features = self.basis.features(self.basis.standard(self.x)).T
        self.spread, self.payoff = torch.std_mean(data.rewards.sum(0))
        self.work = len(self.x) * (100 + len(self.features) * (3 + layout.free_dim))

    def take(
        self, crowd: Crowd, entropy: Regulariser, delta: float, trials: Iterable[Episodes]
    ) -> None:
        """Move the laws, unless that fails to raise the mean return.

        Noise alone would fill the trust region too. So each of the `trials`, which are played when
        they are drawn, follows a shorter step, until one does better than the policy did.
        """
        policy, features, space = self.policy, self.features, self.policy.layout.action_space
        before, old = copy.deepcopy(policy.state_dict()), policy(0, self.x, crowd)
        assert isinstance(old, Categorical)
        masks = None
        if policy.masks:
            allowed = self.data.allowed(*self.playing.nonzero().T).expand(-1, old.choices.size)
            known = old.allowed[self.some]
            masks = Masks.of(allowed[self.some], known, allowed[self.some])
            old = old.restricted(allowed)
        advantages = self._advantages(
            delta * entropy.reward(crowd.step * delta, old, crowd).flatten()
        )
        scores = encoded(space, self.data.actions[self.playing]) - old.probs.flatten(0, -2)
        compatible, probes = (scores.T[:, None] * features).flatten(0, 1), features[:, self.some]
        q = (
            _fitted(compatible, advantages[None], TUNING.damping).view(-1, len(features)) @ probes
        ).T
        logits, played = old.unmasked_logits.flatten(0, -2)[self.some], iter(trials)
        for divergence in TUNING.advantage_divergences:
            law = mirror_step(logits, q, space, crowd, entropy, delta, divergence, masks)[0]
            weights = _fitted(probes, outputs_of(law)[0].T).T
            for step in range(len(self.steps)):
                policy.head(step).assign(self.basis, family_of(law), weights)
            if (trial := next(played, None)) and trial.rewards.sum(0).mean() > self.payoff:
                return
        policy.load_state_dict(before)

    def _advantages(self, bonus: Tensor) -> Tensor:
        """Estimate by how much each action taken did better than was to be expected, [n]."""
        rewards, values = (torch.zeros_like(self.data.rewards) for _ in range(2))
        rewards[self.playing] = self.data.rewards[self.playing] + bonus
        returns = rewards.flip(0).cumsum(0).flip(0)[self.playing]
        left = 1 - self.steps.expand_as(rewards)[self.playing].to(rewards) / len(rewards)
        timed = torch.cat([self.features * left**power for power in range(3)])
        values[self.playing] = (_fitted(timed, returns[None]) @ timed)[0]
        errors = rewards - values
        errors[:-1] += values[1:]
        for step in reversed(range(len(errors) - 1)):
            errors[step] += TUNING.gae_lambda * errors[step + 1]
        return errors[self.playing] - bonus


def _fitted(features: Tensor, targets: Tensor, penalty: float = TUNING.penalty) -> Tensor:
    return least_squares(features, targets, penalty * features.shape[1])
