"""Write `api.md` from the docstrings of the public names: `make docs`."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import mfgtorch
import mfgtorch.theory

PAGE = Path(__file__).with_name("api.md")
INTRODUCTION = """# API reference

These are all the public names. `make docs` writes this page from their docstrings, so edit those.
[Writing a game](games.md), [Results](results.md) and [Theory](theory.md) describe the rest of their
members.
"""
# Each section holds the names that are defined in these modules.
SECTIONS = {
    "Solving and loading": ("api", "runs", "reporting"),
    "Derivatives and responses": ("analysis",),
    "Settings": ("equilibrium", "evaluation"),
    "Regularisers": ("entropy",),
    "Algorithms": ("algorithms",),
    "Built-in games": ("games.gallery",),
    "Writing a game": ("games", "population"),
    "Policies": ("policies", "spaces"),
    "Policy gradient": ("solvers",),
    "Exceptions": ("errors",),
    "`mfgtorch.theory`": ("theory",),
}
# The members that users read, call or write. Others may change.
MEMBERS = {
    "Result": "status stable gain variance prices price_of_anarchy value_function state_law "
    "to_xarray plot history state to_json",
    "Trained": "populations value_function state_law to_xarray plot",
    "Trajectories": "times states actions rewards alive scenario to_dataframe",
    "Settings": "outer_iterations inner_steps tolerance max_transitions max_trajectories "
    "max_seconds particles scenarios actions threads",
    "Evaluation": "exploitability players reference time_step anarchy every",
    "Regulariser": "temperature bonus q cross_entropy",
    "Algorithm": "init step",
    "MeanFieldMDP": "flow best_response exploitability env uniform q_values greedy masses table "
    "policy states actions rows steps dt temperatures",
    "Estimator": "estimate differentiates measures_curvature rows bias",
    "StepRule": "rate_at direction torch_optimizer",
    "UpdateRule": "share combine",
    "Game": "initial drift diffusion running_reward terminal_reward common_diffusion exits "
    "exit_reward relaxed initial_dim common_dim noise_dim discount action_bounds boundary",
    "BlackBox": "simulate",
    "Agents": "act finish crowd mean",
    "Crowd": "particles mean variance actions action_mean action_variance density quantile lorenz",
    "MeanField": "mean variance alive of",
    "Policy": "forward shapes draw plan_from mean",
    "Gaussian": "sample log_prob entropy",
    "Layout": "gap",
    "Optimizer": "warm_up restart average pathwise black_box",
}


def page() -> str:
    """Return the whole reference as Markdown."""
    modules = (mfgtorch, mfgtorch.theory)
    named = [getattr(module, name) for module in modules for name in module.__all__]
    left, parts = [each for each in named if not inspect.ismodule(each)], [INTRODUCTION]
    for title, homes in SECTIONS.items():
        prefixes = tuple(f"mfgtorch.{home}" for home in homes)
        chosen = [each for each in left if each.__module__.startswith(prefixes)]
        left = [each for each in left if each not in chosen]
        parts += [f"## {title}\n", *map(_entry, sorted(chosen, key=inspect.isclass))]
    if left:
        raise LookupError(f"no section holds {left[0].__module__}; add it to SECTIONS")
    return "\n".join(parts)


def _entry(public: Any) -> str:
    parts = [f"### {public.__name__}", _call(public), _prose(public)]
    if inspect.isclass(public):
        parts.append("\n".join(_members(public)))
    return "\n\n".join(filter(None, parts)) + "\n"


def _call(public: Any) -> str:
    """Show how to call a function or a constructor, or what an exception derives from."""
    function = public.__init__ if inspect.isclass(public) else public
    if inspect.isclass(public) and issubclass(public, tuple):
        function = public.__new__
    elif not getattr(function, "__module__", "").startswith("mfgtorch"):
        bases = " and ".join(f"`{base.__name__}`" for base in public.__bases__)
        return f"A subclass of {bases}." if issubclass(public, Exception) else ""
    call = public.__name__ + _arguments(function)
    return textwrap.fill(call, 100, initial_indent=" " * 4, subsequent_indent=" " * 8)


def _arguments(function: Any) -> str:
    listed = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in listed if p.name not in ("self", "cls", "_cls")]
    return str(inspect.Signature(bare)).replace("<factory>", "…")


def _prose(public: Any) -> str:
    """Turn a docstring's listed arguments into a list, and its examples into code."""
    paragraphs = []
    for text in inspect.cleandoc(public.__doc__).split("\n\n"):
        if text.startswith(">>>"):
            text = f"```pycon\n{text}\n```"
        elif re.match(r"\w+:\n", text):
            text = re.sub(r"^    (\w+):", r"- `\1`:", text.replace("\n", "\n\n", 1), flags=re.M)
        paragraphs.append(text.replace("\n        ", "\n  "))
    return "\n\n".join(paragraphs)


def _members(public: type) -> Iterator[str]:
    """List the class's `MEMBERS`, each with its docstring or else the comment on its line."""
    homes = [base for base in public.__mro__ if base.__module__.startswith("mfgtorch")]
    lines = "".join(map(inspect.getsource, homes))
    comments = dict(re.findall(r"^    (\w+): .*?  # (.*)", lines, flags=re.M)[::-1])
    for name in MEMBERS.get(public.__name__, "").split():
        if name in comments:
            yield f"- `{name}`: {comments[name]}"
            continue
        member = getattr(public, name)
        arguments = _arguments(member) if callable(member) else ""
        yield f"- `{name}{arguments}`: {' '.join(member.__doc__.split())}"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
