"""The one door through which a name in a file becomes a Python object.

Importing a name runs its module, and a config's `_target_` is then called with the file's own
arguments. So a file can run any code, unless it is opened inside `only`.
"""

import pkgutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from mfgtorch.errors import RunError

_ALLOWED = ContextVar[Mapping[str, type] | None]("allowed", default=None)


class UnsafeNameError(RunError):
    """A file that is opened safely names something that is not on the list."""


@contextmanager
def only(classes: Mapping[str, type]) -> Iterator[None]:
    """Import nothing inside the block, and know no names but those of these `classes`."""
    token = _ALLOWED.set(classes)
    try:
        yield
    finally:
        _ALLOWED.reset(token)


def named(name: str) -> Any:
    """Return the object that `name` stands for."""
    allowed = _ALLOWED.get()
    if allowed is None:
        return pkgutil.resolve_name(name)
    if name not in allowed:
        raise UnsafeNameError(
            f"the run names {name!r}, and opening it safely builds only mfgtorch's policies and "
            "torch.nn's modules; leave that option out only if you trust the run's author"
        )
    return allowed[name]
