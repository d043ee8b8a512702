"""An earlier run's answer: loading it, and beginning another run from it."""

import copy
import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mfgtorch.bellman import ValueTables
from mfgtorch.entropy import Regulariser
from mfgtorch.equilibrium import Solver, SteadyState, WarmStart
from mfgtorch.errors import MfgError, SettingError
from mfgtorch.policies import (
    ExtrapolatedPolicy,
    Layout,
    Policy,
    StepwisePolicy,
    euler_policy,
    layout_from,
    policies_of,
)
from mfgtorch.population import MeanField
from mfgtorch.randomness import stream
from mfgtorch.reporting.answer import Answer
from mfgtorch.reporting.display import clock
from mfgtorch.reporting.supplement import Supplement
from mfgtorch.runs.entropy_config import saved_entropy
from mfgtorch.runs.saved_policy import rebuilt
from mfgtorch.runs.trust import Trust
from mfgtorch.storage import RunFolder
from mfgtorch.storage.changes import NOT_SAVED
from mfgtorch.storage.checkpoint import read_checkpoint

_SIZES = {"steps": "N", "state_dim": "state_dim", "action_dim": "action_dim", "period": "period"}
_SIZES |= {
    "state_counts": "finite states",
    "action_counts": "finite actions",
    "price_dim": "prices",
}


@dataclass(frozen=True, repr=False)
class Trained(Answer):
    """A run's policy and mean field: `policy(s, x, mean_field[s])` is the action law at step s."""

    policy: Policy
    mean_field: MeanField
    config: dict[str, Any]
    supplements: Mapping[str, Supplement] = field(default_factory=dict)
    finest_flow: MeanField | None = None
    trust: Trust = field(default_factory=Trust)

    @cached_property
    def entropy(self) -> Regulariser:  # type: ignore[override]
        """The run's regulariser. It is built on first use, so import your own class before."""
        return saved_entropy(self.config, self.trust)

    def __repr__(self) -> str:
        game = str(self.config["model"]["_target_"]).rpartition(".")[2]
        return f"Trained({game}, {clock(self.policy.layout)}, {type(self.policy).__name__})"

    @property
    def populations(self) -> dict[str, "Trained"]:
        """Each population's own answer, if there are several."""
        policies, flow = policies_of(self.policy).items(), self.mean_field
        return {n: replace(self, policy=part, mean_field=flow.of(n)) for n, part in policies if n}


def read_trained(path: Path, trust: Trust) -> Trained:
    """Read the answer in a run folder or a checkpoint. Only its policy is built."""
    saved = read_checkpoint(RunFolder(path).checkpoint if path.is_dir() else path)
    trust.check({"policy": saved.config["policy"]})
    (vector, flow), layout = saved.answer, layout_from(saved.progress["layout"])
    fingerprint = saved.fingerprint.policy if saved.fingerprint else None
    limit = saved.extrapolation
    policy = rebuilt(saved.config["policy"], layout, saved.policy, fingerprint)
    finer = [
        rebuilt(saved.config["policy"], layout_from(sizes), state, None)
        for sizes, state in (limit.levels if limit else [])
    ]
    if vector is not None:
        policy.load_vector(vector)
    if limit:
        policy = ExtrapolatedPolicy([policy, *finer], limit.weights, limit.pure)
    supplements = {
        name: Supplement.from_state_dict(state, layout.of(name))
        for name, state in saved.supplements.items()
    }
    crowds = MeanField.from_state_dict(flow)
    finest = limit and MeanField.from_state_dict(limit.flow)
    return Trained(policy.requires_grad_(False), crowds, saved.config, supplements, finest, trust)


class Start(NamedTuple):
    """The `start` of a run. A folder is read only if the run has no checkpoint of its own yet."""

    name: str  # the folder, or `NOT_SAVED`
    trained: Trained | None = None
    trust: Trust = Trust()  # for reading it
    coarser: Solver | None = None  # the solver of the game with half the steps, if there is one
    same_cells: bool = False  # whether a stationary run is to keep those of a steady state

    def read(self) -> "Start":
        """Return this start with its `trained` answer."""
        if self.trained is not None:
            return self
        if self.name == NOT_SAVED:
            remedy = "it was a Python object; resume with solve(), and pass it again"
            raise SettingError("start", self.name, remedy)
        path = Path(self.name).expanduser()
        if not (path.is_file() or RunFolder(path).checkpoint.is_file()):
            remedy = "no checkpoint is there; give one run's folder, or a checkpoint file"
            raise SettingError("start", self.name, remedy)
        try:
            trained = read_trained(path, self.trust)
        except MfgError as error:
            raise SettingError("start", self.name, str(error)) from None
        return self._replace(trained=replace(trained, policy=euler_policy(trained.policy)))

    def digest(self) -> str | None:
        """Return a hash that tells one start from another, if it has been read."""
        if self.trained is None:
            return None
        return hashlib.sha256(self.trained.policy.vector().cpu().numpy().tobytes()).hexdigest()

    def begin(self, policy: Policy, layout: Layout, temperature: float) -> WarmStart:
        """Build `policy` for this `layout` and total `temperature`, and return its start."""
        assert self.trained is not None
        earlier, config = copy.deepcopy(self.trained.policy), self.trained.config
        if earlier.layout.stationary and isinstance(earlier, StepwisePolicy):  # it suits any step
            earlier = earlier.retimed(earlier.layout.with_clock(layout.steps, layout.dt))
        elif layout.stationary:
            raise self._refusal("its horizon is finite, and this game's is not; remove it")
        if earlier.layout.bounds != layout.bounds and isinstance(earlier, StepwisePolicy):
            earlier.bind({**layout.bounds, **earlier.layout.bounds})
        before, now = _sizes(earlier.layout), _sizes(layout)
        for name, old in before.items():
            if old != now[name]:
                what = f"it has {name}={old}, and this game {now[name]}"
                raise self._refusal(f"{what}; give one that agrees, or choose its game too")
        if not earlier.vector().isfinite().all():
            raise self._refusal("its policy is not finite; give a run that did not diverge")
        crossed = config["lambda_ce"] > 0
        if isinstance(policy, StepwisePolicy):
            policy.build(layout)
            # Cells that are handed on from run to run would only ever grow finer.
            steady = steady_states(self.trained) if self.same_cells or not layout.stationary else {}
            return WarmStart(earlier, crossed, self.coarser, self.trained.mean_field, steady)
        # A network's features keep the units that it was trained in.
        policy.build(replace(layout, centre=earlier.layout.centre, spread=earlier.layout.spread))
        if type(policy) is not type(earlier) or _shapes(policy) != _shapes(earlier):
            raise self._refusal(
                f"its {type(earlier).__name__} does not fit this run's {type(policy).__name__}; "
                "choose the same policy with the same sizes, or policy=auto, which takes any start"
            )
        policy.load_state_dict(earlier.state_dict())
        _rescale_variance(policy, config["lambda_se"] + config["lambda_ce"], temperature)
        return WarmStart(policy, crossed)

    def _refusal(self, remedy: str) -> SettingError:
        return SettingError("start", "<a result>" if self.name == NOT_SAVED else self.name, remedy)


def steady_states(trained: Trained) -> dict[str, SteadyState]:
    """Return each population's tables, if all have been solved on a grid and without an end."""
    states = {}
    for name, part in (trained.populations or {"": trained}).items():
        masses, values = part.supplement.masses, part.supplement.values
        if not (trained.policy.layout.stationary and masses and isinstance(values, ValueTables)):
            return {}
        states[name] = SteadyState(masses, values.tables, partial(_drawn, part))
    return states


def _drawn(trained: Trained, z: Tensor) -> Tensor:
    return trained.state_law()(z)


def _sizes(layout: Layout) -> dict[str, object]:
    """List the sizes that a start must share with the game."""
    each = layout.populations or {"": vars(layout)}
    sizes: dict[str, object] = {"populations": ", ".join(each) or "one"}
    for population, part in each.items():
        sizes |= {f"{population}.{name}".lstrip("."): part[key] for key, name in _SIZES.items()}
    return sizes


def _shapes(policy: Policy) -> dict[str, torch.Size]:
    return {name: tensor.shape for name, tensor in policy.state_dict().items()}


@torch.no_grad()
def _rescale_variance(policy: Policy, before: float, now: float) -> None:
    """Scale the variance with the temperature, to which the best one is proportional."""
    variance = policy.get_parameter(policy.variance_name)
    if now and not before:
        variance[...] = policy.draw(stream(0, "policy")).get(policy.variance_name, 0.0)
    elif now and policy.variance_name == "log_variance":
        variance.add_(math.log(now / before))
    elif now:
        variance.mul_(now / before)
