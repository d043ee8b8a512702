"""The check of a user's class of policies, before any solver calls it."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from mfgtorch.errors import MfgError, SettingError, suggestion, summary
from mfgtorch.policies.base import Plan, Policy
from mfgtorch.policies.stepwise import StepwisePolicy
from mfgtorch.population import States

_VECTORS, _AGENTS = 7, 11  # sizes that a state or an action seldom has


@torch.no_grad()
def check_policy(policy: Policy) -> None:
    """Call each method of a built `policy` once, and refuse by name what has a wrong shape."""
    if isinstance(policy, StepwisePolicy) or type(policy).__module__.startswith("mfgtorch."):
        return
    layout = policy.layout
    shapes = {name: each.shape for name, each in policy.named_parameters()}
    if policy.variance_name not in shapes:
        entry = f'"{policy.variance_name}": (layout.steps, layout.action_dim)'
        raise _fault(policy, "shapes", f"has no variance; add {entry}")
    with _calling(policy, "draw"):
        for name, start in policy.draw(torch.Generator()).items():
            if name not in shapes:
                raise _fault(policy, "draw", f"names {name!r}; {suggestion(name, shapes)}")
            _check_shape(policy, "draw", torch.as_tensor(start), shapes[name], least=0)

    with _calling(policy, "plan_from"):
        plan = policy.plan(policy.vector().expand(_VECTORS, -1))
    if not isinstance(plan, Plan):
        raise _fault(policy, "plan_from", f"returned {type(plan).__name__}; return an mfg.Plan")
    lead = layout.steps, _VECTORS
    for table in (*plan.coefficients, plan.variance):
        if table.shape[:2] != lead:
            what = f"returned shape {list(table.shape)}; begin each with [N, B] = {list(lead)}"
            raise _fault(policy, "plan_from", what)
    _check_shape(policy, "plan_from", plan.variance, (*lead, 1, 1, layout.action_dim), least=5)

    x = policy.like().new_tensor(layout.centre).expand(_VECTORS, 1, _AGENTS, layout.state_dim)
    centre = x[0, :, :1]
    crowd = States(x[0], centre, torch.ones_like(centre), layout.period).numbered(0)
    with _calling(policy, "mean"):
        mean = policy.mean(plan.at(0).coefficients, x, crowd)
    _check_shape(policy, "mean", mean, (*x.shape[:-1], layout.action_dim), least=4)


def _check_shape(
    policy: Policy, method: str, value: object, wanted: tuple[int, ...], least: int
) -> None:
    """Refuse a `value` that has not at `least` so many axes, or does not broadcast as `wanted`."""
    what = type(value).__name__
    if isinstance(value, Tensor):
        pairs = zip(value.shape[::-1], wanted[::-1], strict=False)
        if least <= value.ndim <= len(wanted) and all(size in (1, own) for size, own in pairs):
            return
        what = f"shape {list(value.shape)}"
    raise _fault(policy, method, f"returned {what}; return the shape {list(wanted)}")


@contextmanager
def _calling(policy: Policy, method: str) -> Iterator[None]:
    try:
        yield
    except MfgError:
        raise
    except Exception as error:
        raise _fault(policy, method, f"raised {summary(error)}; mend it") from error


def _fault(policy: Policy, method: str, what: str) -> SettingError:
    return SettingError("policy", type(policy).__name__, f"its {method} {what}")
