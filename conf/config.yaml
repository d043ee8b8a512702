# docs/configuration.md explains every key. A later group may override an earlier one.
defaults:
  - _self_
  - prior: null
  - entropy: se
  - algorithm: auto
  - mean_field: self_consistent
  - optimizer: zeroth_order
  - policy: auto
  - model: lq
  - callbacks: null
  - logger: null
  - experiment: null
  - launcher: null
  - search: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

goal: nash
solver: auto
continuous: false
seed: 0
resume: null
start: null
safe_start: true

outer_iterations: null
inner_steps: null
tolerance: null
max_transitions: null
max_trajectories: null
max_seconds: null

particles: 4096
scenarios: null
actions: relaxed

compile: false
device: cpu
threads: 1
progress: true

evaluate:
  exploitability: null
  players: []
  reference: null
  time_step: false
  anarchy: null
  every: null

callbacks: null
logger: null

objective: exploitability

hydra:
  output_subdir: null
  job:
    name: mfgtorch
    chdir: false
  # Microseconds keep apart the runs that start in one second.
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}_${hydra.runtime.choices.model}${oc.env:MFGTORCH_LABEL,""}
  sweep:
    dir: ${hydra.runtime.cwd}/outputs/${now:%Y-%m-%d}/sweep-${now:%H-%M-%S-%f}
    subdir: ${hydra.job.num}
  callbacks:
    sweep:
      _target_: mfgtorch.cli.sweep.SweepRecord
