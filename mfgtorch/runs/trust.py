"""Decides what a saved config may name, before anything is imported or built from it.

Importing a name runs its module, and a `_target_` is then called with the file's own arguments. So
a file is never reason enough to do either. A name passes if it is

1. a class of a kind that runs are made of, such as a game, a policy or a network's layer, which
   is mfgtorch's, or `torch.nn`'s, or which the user's program has imported. Its arguments are free;
2. named in the user's own config. If it is of none of those kinds, it may take a text for a path
   or a module, as `gymnasium.make_vec` does with "module:Env". So each text among its arguments
   must then be the user's too, and only its numbers are free.
"""

import inspect
import pkgutil
import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback
from lightning.pytorch.loggers import Logger
from torch import nn

import mfgtorch
from mfgtorch.algorithms.base import Algorithm
from mfgtorch.entropy import Regulariser
from mfgtorch.equilibrium import UpdateRule
from mfgtorch.equilibrium.annealing import Annealing
from mfgtorch.errors import UntrustedError
from mfgtorch.games import Problem
from mfgtorch.games.empirical import Empirical
from mfgtorch.policies import Policy
from mfgtorch.solvers.policy_gradient.estimators import Estimator
from mfgtorch.solvers.policy_gradient.steps import StepRule
from mfgtorch.spaces import Coordinate
from mfgtorch.spelling import from_python
from mfgtorch.storage import RunFolder
from mfgtorch.storage.changes import NOT_SAVED
from mfgtorch.storage.objects import MARKS, import_name
from mfgtorch.storage.ownership import check_no_link_out

Node = Mapping[str, Any]

_NAMING = ("_target_", "_module_", "_name_")  # the keys whose values are imported
# Whatever derives from these is mfgtorch's or a user's. Libraries have other `nn.Module`s, some of
# which download or compile what their arguments say.
_OUR_KINDS = (
    Problem, Policy, Regulariser, Algorithm, Annealing, UpdateRule, Estimator, StepRule, Coordinate,
    Empirical,
)  # fmt: skip
_ACTIVATIONS = (
    "celu", "cos", "elu", "exp", "gelu", "hardtanh", "leaky_relu", "mish", "relu", "selu",
    "sigmoid", "silu", "sin", "softplus", "softsign", "tanh",
)  # fmt: skip
# The nodes of conf/ that are not mfgtorch's, with the texts that they may be given.
_WORD = r"\w[\w.-]*"
_SHIPPED = {
    "lightning.pytorch.callbacks.EarlyStopping": {"monitor": ".*", "mode": "min|max"},
    "lightning.pytorch.loggers.CSVLogger": {"name": _WORD, "prefix": _WORD},
}


@dataclass(frozen=True)
class Trust:
    """What the user's own program or command has supplied.

    Unless it is `safe`, that is everything. Otherwise it is the `configs` of the user's own files,
    the values that were `typed`, by their dotted keys, and the classes of this `program`.
    """

    safe: bool = True
    configs: tuple[Any, ...] = ()
    typed: Mapping[str, Any] = field(default_factory=dict)
    program: bool = True  # False asks what a new process would trust

    def check(self, config: Mapping[str, Any]) -> None:
        """Refuse the first name or text in these parts of a saved `config` that is not trusted."""
        if not self.safe:
            return
        for path, key, node in _nodes_in(config):
            # That leaves the choice to the solver, and is dropped before anything is built.
            if path.startswith("optimizer.") and path.count(".") == 1 and node[key] == "auto":
                continue
            self._check_node(path, key, node)

    def check_folder(self, folder: RunFolder, config: Mapping[str, Any]) -> None:
        """Refuse to resume in a `folder` whose links would lead the run's writes out of it."""
        if not self.safe:
            return
        check_no_link_out(folder.path, folder.subfolders(config))
        for _, _, node in _nodes_in(config.get("logger")):
            if "save_dir" not in node:  # it is then given the run's folder
                logs = folder.path / str(node.get("name", "lightning_logs"))
                check_no_link_out(folder.path, [logs, *logs.glob("*")])

    def _check_node(self, path: str, key: str, node: Node) -> None:
        name = node[key]
        if not isinstance(name, str):
            raise _unknown(name, path)
        cls = _imported_class(name)
        if not self.program and name.partition(".")[0] not in ("mfgtorch", "torch"):
            cls = None
        if name == NOT_SAVED or (cls is not None and _is_part(cls)):
            return
        if key == "_name_":  # the run may call it with anything, so no `_target_` vouches for it
            if name not in _activation_names() and not self._own_nodes(key, name):
                raise _unknown(name, path)
            return
        own = self._own_nodes("_target_", name)
        supplied = bool(own) or self.typed.get(f"{path}.{key}") == name
        if supplied and _builds_a_part(name):
            return
        if key == "_module_" or not (supplied or name in _SHIPPED or _is_users_hook(cls)):
            raise _unknown(name, path)
        foreign = [self._foreign_argument(path, node, each) for each in own or [{}]]
        if None not in foreign:
            given = f"{path}.{foreign[0]}={node[str(foreign[0])]!r}"
            raise UntrustedError(
                f"the run gives {name} a text that your own config does not, {given}",
                "add that to the command, or the --config-dir that has it",
            )

    def _own_nodes(self, key: str, name: str) -> list[Node]:
        nodes = _nodes_in(list(self.configs))
        return [node for _, its_key, node in nodes if its_key == key and node[key] == name]

    def _foreign_argument(self, path: str, node: Node, own: Node) -> str | None:
        """Name an argument of `node` with a text that is neither in `own` nor typed, if any."""
        patterns = _SHIPPED.get(node["_target_"], {})
        for key, value in node.items():
            if key in ("_target_", "_convert_") or self.typed.get(f"{path}.{key}") == value:
                continue
            if key in patterns and re.fullmatch(patterns[key], str(value)):
                continue
            if not _has_the_texts_of(value, own.get(key)):
                return key
        return None


def _unknown(name: object, path: str) -> UntrustedError:
    remedy = "add the --config-dir of your own that names it"
    if from_python():
        remedy = "if it is a class of your own, import it first"
    what = f"the run names {name!r} in {path}, and a file is no reason to import or call that"
    return UntrustedError(what, remedy)


def _nodes_in(value: Any, path: str = "") -> Iterator[tuple[str, str, Node]]:
    """Yield the dotted path, the naming key and the node of every name inside `value`."""
    items: Iterable[tuple[Any, Any]] = ()
    if isinstance(value, Mapping):
        yield from ((path, key, value) for key in _NAMING if key in value)
        items = value.items()
    elif isinstance(value, list | tuple):
        items = enumerate(value)
    for key, item in items:
        yield from _nodes_in(item, f"{path}.{key}".lstrip("."))


def _has_the_texts_of(value: Any, own: Any) -> bool:
    """Tell whether `value` differs from `own` only in numbers, or inside a node of the same name.

    That node is checked by itself. The keys of a mapping are texts like any other.
    """
    if value is None or isinstance(value, int | float):
        return True
    if isinstance(value, Mapping):
        own = own if isinstance(own, Mapping) else {}
        if "_target_" in value and not value.keys() & MARKS:
            return value["_target_"] == own.get("_target_")
        return all(key in own and _has_the_texts_of(item, own[key]) for key, item in value.items())
    if isinstance(value, list | tuple):
        beside = dict(enumerate(own)) if isinstance(own, list) else {}
        return all(_has_the_texts_of(item, beside.get(i)) for i, item in enumerate(value))
    return isinstance(value, str) and value == own


def _imported_class(name: str) -> type | None:
    """Find the class of this name in what has been imported, and import nothing of the file's."""
    home, _, last = name.rpartition(".")
    if home == "mfgtorch" and last in dir(mfgtorch):  # those load on first use
        found = getattr(mfgtorch, last)
    else:
        owner = sys.modules.get(home) or (_imported_class(home) if home else None)
        found = vars(owner).get(last) if owner else None  # a `__getattr__` could import
    return found if isinstance(found, type) else None


def _is_part(cls: type) -> bool:
    """Tell whether an imported class is one that may be built with any arguments."""
    if issubclass(cls, _OUR_KINDS):
        return True
    if vars(torch.distributions).get(cls.__name__) is cls:
        return issubclass(cls, torch.distributions.Distribution)
    if not issubclass(cls, nn.Module):
        return False
    in_torch_nn = vars(nn).get(cls.__name__) is cls
    return in_torch_nn or cls.__module__.startswith("mfgtorch.") or _user_holds(cls)


def _is_users_hook(cls: type | None) -> bool:
    return cls is not None and issubclass(cls, Callback | Logger) and _user_holds(cls)


def _builds_a_part(name: str) -> bool:
    """Import a `name` that the user has supplied, and tell whether its arguments are free."""
    with suppress(Exception):  # building it reports that
        cls = pkgutil.resolve_name(name)
        return isinstance(cls, type) and issubclass(cls, (*_OUR_KINDS, nn.Module))
    return False


def _user_holds(cls: type) -> bool:
    """Tell whether the user's own code has defined or imported `cls`, and not only a library."""
    if _is_users(cls.__module__):
        return True
    modules = [module for name, module in list(sys.modules.items()) if _is_users(name)]
    return any(value is cls for module in modules for value in list(vars(module).values()))


def _is_users(module: str) -> bool:
    """Tell whether an imported `module` is the program, or a file that is no installed library."""
    if module == "__main__":
        return True
    if module.partition(".")[0] in ("mfgtorch", *sys.stdlib_module_names):
        return False
    file = inspect.getattr_static(sys.modules.get(module), "__file__", None)
    if not (isinstance(file, str) and Path(file).is_absolute()):
        return False
    return not {"site-packages", "dist-packages"} & set(Path(file).parts)


def _activation_names() -> set[str]:
    """Return the names under which a layer's usual functions are saved."""
    functions = [vars(home).get(name) for home in (torch, nn.functional) for name in _ACTIVATIONS]
    return {name for function in functions if function and (name := import_name(function))}
