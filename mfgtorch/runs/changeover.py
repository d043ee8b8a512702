"""The choice between fitted values and a network, made from measurements.

Fitted values are exact for linear-quadratic games, see jumps and exits, and give laws of any
shape. A network needs no basis, so it serves where a basis would be too large or does not fit.

`runs.attempts` carries a changeover out.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mfgtorch.equilibrium import Halt, Limit, Solver
from mfgtorch.errors import DivergenceError, GameError
from mfgtorch.evaluation.discontinuities import jumping_function
from mfgtorch.model import check_functions, densities_read, form_of
from mfgtorch.policies import AutoPolicy, DeepPolicy, Policy, blank_policy, policies_of
from mfgtorch.population import MIXTURE, MeanField
from mfgtorch.randomness import stream
from mfgtorch.runs.choice import choose_solver
from mfgtorch.runs.job import Job
from mfgtorch.runs.limits import MOST_BYTES
from mfgtorch.runs.nodes import target_of
from mfgtorch.runs.saved_policy import policy_node
from mfgtorch.simulation import GameSimulator, Simulator, models_of, simulate_forward
from mfgtorch.solvers.fitted_value.refinement import ROOMY
from mfgtorch.solvers.fitted_value.solver import FittedValueSolver
from mfgtorch.solvers.policy_gradient.network.solver import NetworkSolver

Config = dict[str, Any]

_TRIED = 64  # particles on which jumps are looked for
_CHOICES = "solver_choices"  # the key, in a config's origin, of the reasons for each change
_FITTED_STALLED = "fitted values stalled"
_KEPT = "the first solver's answer was kept"


class Stalled(Exception):
    """A solver gives way to the other, for this `reason`. If it has `diverged` it has no answer."""

    def __init__(self, reason: str, diverged: bool) -> None:
        super().__init__(reason)
        self.reason = reason
        self.diverged = diverged


def first_choice(job: Job, config: Config, saved: Config | None) -> tuple[Job, Config]:
    """Return the job and config to begin with. A run with a `saved` config keeps its choice."""
    if saved:
        reasons = saved.get("origin", {}).get(_CHOICES, [])
        deep = saved["policy"]["_target_"] == target_of(DeepPolicy)
        if reasons and deep and job.solver is FittedValueSolver:
            job, config = _with_other_solver(job, config)
        return job, _with_reasons(config, reasons)
    config = _with_reasons(config, [])
    if not job.may_use_network or not (reason := _reason_for_network(job)):
        return job, config
    if (blind := _blind_spot(job)) is None:
        return changed_over(job, config, reason)
    job.check_size(f"a network could not take its place, since {blind}")
    return job, config


def changed_over(job: Job, config: Config, reason: str) -> tuple[Job, Config]:
    """Return the job and config for the other solver."""
    job, other = _with_other_solver(job, config)
    return job, _with_reasons(other, [*_reasons(config), reason])


def without_grid(job: Job, config: Config) -> tuple[Job, Config]:
    """Return the job and config for a learner, in place of the grid."""
    method = choose_solver(
        job.problem, job.goal, job.settings, job.mean_field, solver="learner", policy=AutoPolicy(),
        entropy=job.entropy,
    )  # fmt: skip
    job = replace(job, solver=method.solver, policy=method.policy, solver_setting="learner")
    return job, config | {"solver": job.solver_setting, "policy": policy_node(job.policy)}


def changed_back(config: Config, stall: str, outcome: str) -> Config:
    """Return the first solver's `config`, once a changeover has had this poor `outcome`."""
    return _with_reasons(config, [*_reasons(config), stall, f"{_KEPT}, since {outcome}"])


def has_stalled_for_good(job: Job, config: Config, solver: Solver) -> Halt | None:
    """Say that `solver` stays where it has stalled, if the other has been tried in vain."""
    reasons = _reasons(config)
    if reasons and reasons[-1].startswith(_KEPT) and _is_open(job) and solver.stall():
        return halt_at(reasons[-2])
    return None


def halt_at(stall: str) -> Halt:
    """Describe the end of a first solver after this `stall`, if the second is no better."""
    remedy = f"{stall}, and the other solver did no better; set outer_iterations to train on"
    return Halt("capacity", Limit("policy_class", remedy))


def check_stall(job: Job, config: Config, solver: Solver, cause: Exception | None = None) -> None:
    """Raise `Stalled` if `solver` has stalled or diverged with `cause`, and the other can serve."""
    if not _is_open(job):
        return
    changes = len(_reasons(config))
    reason = solver.stall() if cause is None else f"it diverged: {cause}"
    if job.may_use_network and not changes and reason and _blind_spot(job) is None:
        raise Stalled(f"{_FITTED_STALLED}, since {reason}", cause is not None)
    # A network that fitted values have given way to is the last resort.
    if job.solver is not NetworkSolver or changes != 1 or _FITTED_STALLED in _reasons(config)[0]:
        return
    if not reason and solver.stop_reason():
        reason = _jump(solver.simulators, policies_of(solver.answer()), solver.field)
    if reason and job.fitted_bytes <= ROOMY:
        raise Stalled(f"the network stalled, since {reason}", cause is not None)


def _is_open(job: Job) -> bool:
    """Tell whether the user has left both the solver and the run's length open."""
    capped = job.settings.outer_iterations or job.settings.max_transitions
    return job.solver_setting == "auto" and not (job.start or capped)


def _reason_for_network(job: Job) -> str | None:
    """Say why fitted values are not worth a try, if they are not."""
    needed = job.fitted_bytes
    large = f"a basis would need {needed / 1e9:.3g} GB"
    if needed > MOST_BYTES:
        return large
    if job.solver_setting != "auto":
        return None
    if job.start:
        trained = job.start.read().trained
        return "its start is a network" if trained and type(trained.policy) is DeepPolicy else None
    models = models_of(job.simulators())
    form = form_of(models)
    if form.linear_quadratic or max(model.state_dim for model in models.values()) <= 2:
        return None
    if needed > ROOMY:
        return large
    if any(MIXTURE in each for each in densities_read(models).values()):
        return "the density is a mixture's"
    if any(model.common_dim for model in models.values()):
        return "a basis would have to span the crowd's coordinates too"
    # In these two cases fitted values must be extrapolated beyond their samples.
    if not form.affine_drift:
        return "the drift is not affine"
    return None if form.noisy else "agents have no noise of their own"


def _blind_spot(job: Job) -> str | None:
    """Name what autograd could not see of the game, on agents who act at random."""
    simulators = job.simulators()
    try:
        check_functions(models_of(simulators), differentiable=True)
    except GameError as error:
        return str(error)
    policies, populations = {}, []
    for name, each in simulators.items():
        assert isinstance(each, GameSimulator)
        policies[name] = blank_policy(each.layout(), each.device)
        scenarios = min(each.scenarios, 4)
        populations.append(each.stratified(policies[name], scenarios, _TRIED, stream(0, "blind")))
    try:
        return _jump(simulators, policies, simulate_forward(*populations))
    except (DivergenceError, GameError) as error:
        return str(error)


def _jump(
    simulators: Mapping[str, Simulator], policies: Mapping[str, Policy], flow: MeanField
) -> str | None:
    for name, model in models_of(simulators).items():
        if function := jumping_function(model, policies[name], flow.of(name)):
            return f"{type(model.game).__name__}.{function} has a jump"
    return None


def _with_other_solver(job: Job, config: Config) -> tuple[Job, Config]:
    if job.solver is NetworkSolver:
        job = replace(job, solver=FittedValueSolver, policy=AutoPolicy())
    else:
        job = replace(job, solver=NetworkSolver, policy=DeepPolicy())
    return job, config | {"policy": policy_node(job.policy)}


def _reasons(config: Config) -> list[str]:
    return list(config.get("origin", {}).get(_CHOICES, []))


def _with_reasons(config: Config, reasons: list[str]) -> Config:
    if not reasons and not _reasons(config):
        return config
    return config | {"origin": config.get("origin", {}) | {_CHOICES: reasons}}
