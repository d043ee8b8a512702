"""The constants of the network route. All are pure numbers, since it works in units of its own."""

from dataclasses import dataclass


@dataclass(frozen=True)
class NetworkTuning:
    # One gradient step
    rate: float = 0.025  # SOAP's, at the start
    warm_up: int = 20  # steps over which the rate rises
    half_life: int = 200  # steps after which it has halved
    averaging: float = 12.0  # the answer averages about the last 1 / `averaging` of the steps
    clip: float = 5.0  # the longest gradient, against the usual length

    # Batches
    paths: int = 256
    most_doublings: int = 3
    fewest_scenarios: int = 16
    scenario_paths: int = 1024  # in all scenarios together, under common noise
    flow_life: int = 10  # steps for which a crowd whose density is read stays frozen

    # Pilots
    secants: int = 12
    pilot_paths: int = 2048
    pilot_steps: int = 30
    most_pilots: int = 6
    settled: float = 2.0  # a factor by which scales may still change when the pilots end

    # The run
    steps_per_iteration: int = 100
    overhead_paths: int = 512  # as many paths take as long as a step's fixed costs
    most_effort: int = 3500  # in steps of the first batch
    ample_effort: int = 1800  # after which an estimate that is all noise ends the run
    most_blow_ups: int = 4
    check_growth: float = 1.5  # the error is estimated whenever the steps have grown so much
    near_growth: float = 1.15  # the same after a near miss
    first_check: int = 300
    least_aim: float = 0.005
    aim_per_step: float = 1.8e-5  # the error that is aimed at grows with the effort spent
    steps_per_round: int = 700  # an estimate may take one more round after so many steps
    margin: float = 0.8  # the share of the largest error allowed that is aimed at
    progress: float = 0.85  # an error above this share of the last one has stalled


TUNING = NetworkTuning()
