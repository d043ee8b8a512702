"""What a researcher does with an answer, whether it has just been found or has been loaded."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from mfgtorch.entropy import Regulariser
from mfgtorch.errors import RunError, SettingError
from mfgtorch.games.empirical import Empirical
from mfgtorch.inputs import IN_GAME, as_points, as_step
from mfgtorch.policies import Policy, StepwisePolicy, check_single, euler_policy, policies_of
from mfgtorch.population import MeanField, MeshLaw
from mfgtorch.reporting.answer_picture import answer_figure
from mfgtorch.reporting.sections import Sections
from mfgtorch.reporting.supplement import Supplement

if TYPE_CHECKING:
    import xarray

_NO_VALUES = (
    "this run has no value function: it has not finished, or an earlier release wrote it, or its "
    "`skipped` says why; resume it to add one"
)


class Answer:
    """A policy with its flow, and each population's `supplements`. A lone one has no name."""

    policy: Policy
    mean_field: MeanField
    config: dict[str, Any]
    entropy: Regulariser
    supplements: Mapping[str, Supplement]
    finest_flow: MeanField | None  # of the finest Euler game, if the answer is extrapolated

    @property
    def has_exploration(self) -> bool:
        """Whether the laws' variances mean anything. Without entropy they may be a mere probe."""
        return self.config["lambda_se"] > 0 or not isinstance(
            euler_policy(self.policy), StepwisePolicy
        )

    @property
    def supplement(self) -> Supplement:
        """That of the population whose flow `mean_field` is."""
        return _supplement(self, self.mean_field.name)

    @torch.no_grad()
    def value_function(self, step: int, x: Any) -> Tensor:
        """Return the policy's payoff from `step` on, entropy included, discounted to that step.

        It maps states [..., d] to [...], for the steps 0 … N. Under common noise, states [C, n, d]
        get the value in each scenario, and any others its mean over the scenarios.
        """
        layout = self.policy.layout
        check_single(layout, "a value function")
        step, values = as_step(step, layout.steps + 1), self.supplement.values
        if values is None:
            raise RunError(_NO_VALUES)
        if reason := values.unknown(step):
            raise SettingError("step", step, reason)
        crowd = self.mean_field[step]
        x, scenarios = as_points(x, layout.state_dim, crowd.mean), len(crowd.mean)
        layout.check_states(x)
        apart = x.ndim == 3 and len(x) == scenarios
        rows = x if apart else x.reshape(1, -1, layout.state_dim).expand(scenarios, -1, -1)
        if not rows.numel():
            return x[..., 0]
        if not IN_GAME.get() and not values.covers(step, rows, crowd):
            warnings.warn(
                "some of these states lie beyond where the value function was computed, which is "
                "around the crowd; there it is only continued",
                stacklevel=3,
            )
        found = values.at(step, rows, crowd)
        return found if apart else found.mean(0).view(x.shape[:-1])

    def state_law(self, step: int = 0) -> Empirical:
        """Return the crowd's states at `step` as a table, for the `initial` of another game.

        On a grid it is more exact than the particles. Under common noise it pools the scenarios.
        """
        layout, masses = self.policy.layout, self.supplement.masses
        check_single(layout, "a law of states")
        step = as_step(step, layout.steps + 1)
        if masses is None:
            return Empirical(self.mean_field[step].particles.flatten(0, 1))
        law = MeshLaw(layout.state_space, masses.mesh, masses.positive(step))
        states, shares = law.apart_from_atoms
        return Empirical(torch.from_numpy(states.T), shares)

    def to_xarray(self, points: int | None = None) -> "xarray.Dataset":
        """Tabulate the density, the value and the action over time and state, with the moments.

        Each coordinate has so many `points`.
        """
        from mfgtorch.reporting.dataset import dataset_of  # xarray is slow to import

        return dataset_of(sections_of(self, points, shared=True))

    def plot(self) -> Figure:
        """Draw the density, the mean action, the value and any exploration, at several times.

        A stationary answer shows its atoms and its drift too, and a path of prices has a panel.
        """
        return answer_figure(sections_of(self))


def sections_of(
    answer: Answer, points: int | None = None, shared: bool = False
) -> dict[str, Sections]:
    """Lay out each population's answer on points that cover it, or all if they are `shared`."""
    policies = policies_of(answer.policy)
    names = {name: name or answer.mean_field.name for name in policies}
    parts = {
        key: (policies[key], answer.mean_field.of(name), _supplement(answer, name))
        for key, name in names.items()
    }
    return Sections.of(parts, answer.has_exploration, points, shared)


def _supplement(answer: Answer, name: str) -> Supplement:
    return answer.supplements.get(name) or Supplement(None)
