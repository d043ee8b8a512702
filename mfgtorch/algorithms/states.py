"""An algorithm's state as plain data, and back.

A file holds no code. So a network or an optimizer is saved as its `state_dict`, which is loaded
into the one that `init` makes in the same place. A list may have grown by others like its last.
"""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mfgtorch.algorithms.policies import joined
from mfgtorch.errors import RunError, summary
from mfgtorch.policies import AutoPolicy, DeepPolicy, GridPolicy, Layout, Policy, policies_of
from mfgtorch.population import MeanField

_OURS: dict[str, Any] = {kind.__name__: kind for kind in (GridPolicy, AutoPolicy, DeepPolicy)}
_PLAIN = (bool, int, float, str, np.generic, type(None))


def saved(value: Any, first: Any, path: str = "state") -> Any:
    """Convert `value` to plain data. `first` is what `init` has returned in its place."""
    if isinstance(value, _PLAIN):
        return {"plain": value}
    if isinstance(value, Tensor):
        return {"tensor": value.detach().clone()}
    if isinstance(value, np.ndarray):
        return {"array": value}
    if isinstance(value, MeanField):
        return {"flow": value.state_dict()}
    if isinstance(value, torch.Generator):
        return {"generator": value.get_state()}
    if isinstance(value, Mapping):
        return {"dict": {k: saved(v, _part(first, k), f"{path}[{k!r}]") for k, v in value.items()}}
    if isinstance(value, list | tuple):
        items = [saved(each, _part(first, i), f"{path}[{i}]") for i, each in enumerate(value)]
        return {"list" if isinstance(value, list) else "tuple": items}
    if isinstance(value, Policy) and all(type(p) in _OURS.values() for p in _parts(value)):
        parts = policies_of(value).items()
        return {"policy": {name: [type(part).__name__, part.state_dict()] for name, part in parts}}

    what = f"the algorithm's {path} is a {type(value).__name__}, which could not be resumed"
    if not hasattr(value, "load_state_dict"):
        raise RunError(
            f"{what}; keep tensors, numbers, networks and optimizers, or give no run_dir"
        )
    if type(first) is not type(value):
        raise RunError(f"{what}; let init return one in the same place, or give no run_dir")
    return {"state_dict": value.state_dict()}


def restored(data: Mapping[str, Any], first: Any, layout: Layout, path: str = "state") -> Any:
    """Invert `saved`. The networks and optimizers of `first` take the saved numbers."""
    ((kind, content),) = data.items()
    if kind == "plain":
        return content
    if kind == "array":
        return content.numpy()
    if kind == "flow":
        return MeanField.from_state_dict(content)
    if kind == "generator":
        return torch.Generator().set_state(content)
    if kind == "policy":
        return joined(
            {n: _policy(*part, layout=layout.of(n)) for n, part in content.items()}, layout
        )
    if kind == "dict":
        return {
            k: restored(v, _part(first, k), layout, f"{path}[{k!r}]") for k, v in content.items()
        }
    if kind in ("list", "tuple"):
        firsts = _grown(list(first) if isinstance(first, list | tuple) else [], len(content))
        pairs = enumerate(zip(content, firsts, strict=False))
        items = [restored(each, own, layout, f"{path}[{i}]") for i, (each, own) in pairs]
        return items if kind == "list" else tuple(items)
    if kind == "tensor" and not (isinstance(first, Tensor) and first.requires_grad):
        return content

    try:
        return _loaded(first, content)
    except Exception as error:
        remedy = "restore the algorithm's code, or begin a new run"
        raise RunError(f"the saved {path} does not fit: {summary(error)}; {remedy}") from None


def outline(value: Any) -> Any:
    """Return something that compares equal for as long as `value` has not been changed."""
    if isinstance(value, Mapping):
        return {key: outline(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [outline(each) for each in value]
    if isinstance(value, Tensor | np.ndarray):
        return hash(torch.as_tensor(value).detach().cpu().numpy().tobytes())
    if isinstance(value, nn.Module):
        return outline(value.state_dict())
    return repr(value) if isinstance(value, _PLAIN) else id(value)


def _loaded(first: Any, content: Any) -> Any:
    if isinstance(first, Tensor):  # an optimizer may hold it
        first.data = content
        return first
    if isinstance(first, nn.Module):
        _grow_lists(first, content)
    first.load_state_dict(content)
    return first


def _grow_lists(module: nn.Module, state: Mapping[str, Tensor]) -> None:
    """Lengthen each `nn.ModuleList` in `module` to as many members as `state` has."""
    for name, members in list(module.named_modules()):
        if isinstance(members, nn.ModuleList) and len(members):
            prefix = f"{name}.".lstrip(".")
            numbers = {
                key.removeprefix(prefix).split(".")[0] for key in state if key.startswith(prefix)
            }
            members.extend(_grown(list(members), len(numbers))[len(members) :])


def _grown(members: list[Any], length: int) -> list[Any]:
    last = members[-1] if members else None
    return members + [copy.deepcopy(last) for _ in range(length - len(members))]


def _part(first: Any, key: Any) -> Any:
    """Return the part of `first` that stands for the one with this key or number."""
    if isinstance(first, Mapping):
        return first.get(key)
    if isinstance(first, list | tuple) and isinstance(key, int) and first:
        return first[min(key, len(first) - 1)]
    return None


def _parts(policy: Policy) -> list[Policy]:
    return list(policies_of(policy).values()) if hasattr(policy, "layout") else [Policy()]


def _policy(kind: str, state: Mapping[str, Tensor], *, layout: Layout) -> Policy:
    policy: Policy = _OURS[kind]()
    policy.build(layout)
    policy.load_state_dict(state)
    return policy.requires_grad_(False)
