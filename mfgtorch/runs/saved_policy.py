"""A policy as a config's node, such that it loads as it was trained."""

import inspect
from collections.abc import Iterator, Mapping
from typing import Any

from torch import nn

from mfgtorch.errors import MfgError, SettingError, summary
from mfgtorch.policies import Layout, NetworkPolicy, Policy, StepwisePolicy
from mfgtorch.runs import nodes
from mfgtorch.simulation.fingerprint import conduct_of, same_conduct
from mfgtorch.storage.changes import NOT_SAVED
from mfgtorch.storage.objects import encode

Node = dict[str, Any]


def node_of(policy: Policy, as_given: bool = False) -> Node:
    """From the attributes named like its arguments, or else from the arguments as they came."""
    signature, (positional, named) = nodes.signature_of(type(policy)), policy._arguments
    try:
        bound = signature.bind(*positional, **named)
        bound.apply_defaults()
        given = bound.arguments
    except TypeError:  # it was made in some other way
        given = {}
    found: dict[str, Any] = {}
    for name, parameter in signature.parameters.items():
        if parameter.kind is inspect.Parameter.VAR_KEYWORD:
            found |= given.get(name, {})
        elif parameter.kind is inspect.Parameter.VAR_POSITIONAL:
            if given.get(name):
                found = {"_args_": positional}
        else:
            found[name] = given.get(name, NOT_SAVED)
    if not as_given:
        found = {name: getattr(policy, name, value) for name, value in found.items()}
    return {"_target_": nodes.target_of(type(policy))} | {k: _plain(v) for k, v in found.items()}


def savable(policy: Policy, first: Node) -> Node:
    """A node from which `rebuilt` gives the built `policy` again. `first` is preferred."""
    if _is_ours(policy):
        return first
    causes = []
    for node in _candidates(policy, first):
        try:
            twin = rebuilt(node, policy.layout, policy.state_dict(), conduct_to_save(policy))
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


def conduct_to_save(policy: Policy) -> list[float] | None:
    """What a later load can check the code of the built `policy` against, if it is a user's."""
    return None if _is_ours(policy) or isinstance(policy, StepwisePolicy) else conduct_of(policy)


def rebuilt(
    node: Node, layout: Layout, state: Mapping[str, Any], conduct: list[float] | None
) -> Policy:
    """The policy of a checkpoint. Only policies and torch modules are constructed for it."""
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
    restore(policy, state, conduct)
    return policy


def restore(policy: Policy, state: Mapping[str, Any], conduct: list[float] | None) -> None:
    """Load `state` into the built `policy`, unless that is not the kind which was trained."""
    try:
        policy.load_state_dict(state)
        cause = None if conduct is None or same_conduct(policy, conduct) else "it acts otherwise"
    except Exception as error:
        cause = summary(error)
    if cause:
        remedy = f"it is not as it was trained: {cause}; restore its code and its arguments"
        raise SettingError("policy", type(policy).__name__, remedy)


def _candidates(policy: Policy, first: Node) -> Iterator[Node]:
    yield first
    yield node_of(policy)
    if type(policy) is not NetworkPolicy:  # its own copy of the body is the one that counts
        yield node_of(policy, as_given=True)


def _is_ours(policy: Policy) -> bool:
    ours = type(policy).__module__.startswith("mfgtorch.")
    return ours and not isinstance(policy, NetworkPolicy)


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    found = encode(value)
    return nodes.plain(value) if isinstance(found, str) else found


def _options(policy: Policy) -> dict[str, Any]:
    """Its plain public attributes."""
    public = {name: value for name, value in vars(policy).items() if not name.startswith("_")}
    return {name: repr(_plain(value)) for name, value in public.items() if name != "training"}
