"""A policy as a config's node, such that it loads as it was trained."""

import inspect
from collections.abc import Iterator, Mapping
from typing import Any

from torch import nn

from mfgtorch.errors import MfgError, SettingError, summary
from mfgtorch.model import matches_fingerprint, policy_fingerprint
from mfgtorch.policies import FunctionPolicy, Layout, NetworkPolicy, Policy, StepwisePolicy
from mfgtorch.runs import nodes
from mfgtorch.storage.changes import NOT_SAVED
from mfgtorch.storage.objects import encode

Node = dict[str, Any]


def policy_node(policy: Policy, as_given: bool = False) -> Node:
    """Read the node from attributes named like the arguments, or from those as they came."""
    signature, (positional, named) = nodes.signature_of(type(policy)), policy._arguments
    try:
        bound = signature.bind(*positional, **named)
        bound.apply_defaults()
        passed = bound.arguments
    except TypeError:  # it was made in some other way
        passed = {}
    arguments: dict[str, Any] = {}
    for name, parameter in signature.parameters.items():
        if parameter.kind is inspect.Parameter.VAR_KEYWORD:
            arguments |= passed.get(name, {})
        elif parameter.kind is inspect.Parameter.VAR_POSITIONAL:
            if passed.get(name):
                arguments = {"_args_": positional}
        else:
            arguments[name] = passed.get(name, NOT_SAVED)
    if not as_given:
        arguments = {name: getattr(policy, name, value) for name, value in arguments.items()}
    return {"_target_": nodes.target_of(type(policy))} | {
        k: _plain(v) for k, v in arguments.items()
    }


def savable(policy: Policy, first: Node) -> Node:
    """Find a node from which `rebuilt` gives the built `policy` again. `first` is preferred."""
    if _is_ours(policy):
        return first
    causes = []
    for node in _candidates(policy, first):
        try:
            twin = rebuilt(node, policy.layout, policy.state_dict(), fingerprint_to_save(policy))
        except MfgError as error:
            causes.append(str(error))
            continue
        differing = [k for k, v in _options(policy).items() if _options(twin).get(k) != v]
        if not differing:
            return node
        causes.append(f"its {differing[0]} does not follow from its arguments")
    raise SettingError(
        "policy",
        type(policy).__name__,
        f"it could not be loaded as it is trained ({causes[-1]}). Define its classes and "
        "functions at the top level of a module and pass all options to the constructor, or "
        "give no run_dir",
    )


def fingerprint_to_save(policy: Policy) -> list[float] | None:
    """Return what a later load can check a user's policy class against."""
    known = _is_ours(policy) or isinstance(policy, StepwisePolicy)
    return None if known else policy_fingerprint(policy)


def rebuilt(
    node: Node, layout: Layout, state: Mapping[str, Any], fingerprint: list[float] | None
) -> Policy:
    """Rebuild the policy of a checkpoint. Its node can name any code: see `runs.trust`."""
    for inner in nodes.targets_in(list(node.values())):
        made = nodes.resolve("policy", inner["_target_"])
        if not (isinstance(made, type) and issubclass(made, nn.Module)):
            raise SettingError("policy", inner["_target_"], "loading builds only torch modules")
    if NOT_SAVED in node.values():
        name = next(name for name, value in node.items() if value == NOT_SAVED)
        raise SettingError(f"policy.{name}", NOT_SAVED, "it has no name to import it by")
    with nodes.seeded(0):
        policy = nodes.instantiate("policy", node, Policy)
    policy.build(layout)
    restore(policy, state, fingerprint)
    return policy


def restore(policy: Policy, state: Mapping[str, Any], fingerprint: list[float] | None) -> None:
    """Load `state` into the built `policy`, unless that is not the kind which was trained."""
    try:
        policy.load_state_dict(state)
        same = fingerprint is None or matches_fingerprint(policy, fingerprint)
        cause = None if same else "it acts otherwise"
    except Exception as error:
        cause = summary(error)
    if cause:
        remedy = f"it is not as it was trained: {cause}; restore its code and its arguments"
        raise SettingError("policy", type(policy).__name__, remedy)


def _candidates(policy: Policy, first: Node) -> Iterator[Node]:
    yield first
    yield policy_node(policy)
    if type(policy) is not NetworkPolicy:  # its own copy of the body is the one that counts
        yield policy_node(policy, as_given=True)


def _is_ours(policy: Policy) -> bool:
    ours = type(policy).__module__.startswith("mfgtorch.")
    return ours and not (
        isinstance(policy, NetworkPolicy | FunctionPolicy) or getattr(policy, "features", None)
    )


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    encoded = encode(value)
    return nodes.plain(value) if isinstance(encoded, str) else encoded


def _options(policy: Policy) -> dict[str, Any]:
    """Return the policy's plain public attributes, as text."""
    public = {name: value for name, value in vars(policy).items() if not name.startswith("_")}
    return {name: repr(_plain(value)) for name, value in public.items() if name != "training"}
