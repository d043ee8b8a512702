"""The relative entropy: a price on how far the action's law is from a prior."""

import copy
import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution, Transform

from mfgtorch.entropy.base import Regulariser, constant
from mfgtorch.errors import SettingError, check_instance, check_number, summary
from mfgtorch.population import Crowd
from mfgtorch.spaces import ActionSpace, text_of

_FREE_PROBES = (-4.0, -1.0, 0.0, 1.0, 4.0)  # free coordinates at which a prior is tried
_FAR = 1e6  # an action that stands for the far end of a coordinate without a bound


@dataclass(frozen=True)
class RelativeEntropy(Regulariser):
    """Charges `lambda_se` times KL(π ‖ `prior`), which is λ H(π) + E_π λ ln prior(u).

    The prior is a `torch.distributions.Distribution`: of all the action's coordinates, or of one,
    which then serves each. It must give every real action a density. A finite action to which it
    gives no probability is not taken.
    """

    lambda_se: float
    prior: Distribution
    _priors: dict[torch.device, Distribution] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )

    def __post_init__(self) -> None:
        check_number("lambda_se", self.lambda_se, above=0)
        wanted = "a torch distribution, such as torch.distributions.Normal(0.0, 1.0)"
        check_instance("prior", self.prior, Distribution, wanted)

    @constant
    def temperature(self, t: Tensor) -> float:
        return self.lambda_se

    def bonus(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        return self.lambda_se * self._log_prior(u)

    def check_prior(self, space: ActionSpace, dim: int) -> None:
        """Refuse a prior that is no law of the actions in `space`, which have `dim` coordinates."""
        prior: Any = self.prior
        name = type(prior).__name__
        shape = list(prior.batch_shape + prior.event_shape)
        if shape not in ([], [1], [dim]):
            remedy = f"it draws the shape {shape}; give one that draws [{dim}], as an action has"
            raise SettingError("prior", name, remedy)
        if prior.support.is_discrete != bool(space.choices):
            kind, example = ("finite", "Categorical") if space.choices else ("real", "Normal")
            remedy = f"the actions are {kind}; give a law of such, as {example} is"
            raise SettingError("prior", name, remedy)

        u = space.choices.points() if space.choices else _probes(space, dim)
        try:
            logs = self._log_prior(u)
        except Exception as error:
            raise SettingError("prior", name, f"it raised {summary(error)}; mend it") from None
        if space.choices and not abs(float(logs.exp().sum()) - 1) < 1e-4:
            remedy = f"the game's {len(u)} actions have {logs.exp().sum():.4g} of its probability"
            raise SettingError("prior", name, f"{remedy}; give one on just those")
        if not space.choices and (outside := ~(logs > -math.inf)).any():
            remedy = f"it has no density at the action {text_of(u[outside][0])}"
            raise SettingError("prior", name, f"{remedy}; set action_bounds to its support")

    def _log_prior(self, u: Tensor) -> Tensor:
        """Return ln prior(u), [..., k] → [...]. It is -∞ outside the prior's support."""
        if u.device not in self._priors:
            self._priors[u.device] = _in_float64(self.prior, u.device)
        prior: Any = self._priors[u.device]
        inside = prior.support.check(u)
        if isinstance(prior, Categorical):  # its own `log_prob` gives 0 a small probability
            chosen = u[..., None] == torch.arange(prior.probs.shape[-1], device=u.device)
            logs = (prior.probs * chosen).sum(-1).log()
        else:
            logs = prior.log_prob(u).where(inside, -math.inf)
        return logs if prior.event_shape else logs.sum(-1)


def _probes(space: ActionSpace, dim: int) -> Tensor:
    """List actions [n, k] that lie all over `space`, and far out where it has no bound."""
    v = torch.tensor(_FREE_PROBES, dtype=torch.float64)[:, None].expand(-1, dim)
    u = space.action(v)
    low, high = space.ends(u)
    lowest = torch.where(low.isfinite(), u[0], -_FAR)
    highest = torch.where(high.isfinite(), u[-1], _FAR)
    return torch.cat([u, space.wrap(torch.stack([lowest, highest]))])


def _in_float64(part: Any, device: torch.device) -> Any:
    """Copy a distribution to `device`. The copy checks no argument, since solvers try any."""
    if isinstance(part, Tensor):
        return part.detach().to(device, torch.float64 if part.is_floating_point() else None)
    if isinstance(part, list):
        return [_in_float64(each, device) for each in part]
    if not isinstance(part, Distribution | Transform):
        return part
    twin = copy.copy(part)
    vars(twin).update({name: _in_float64(each, device) for name, each in vars(twin).items()})
    vars(twin)["_validate_args"] = False
    return twin
