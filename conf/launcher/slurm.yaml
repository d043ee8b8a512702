# @package _global_
# A SLURM job array. A requeued job goes on from its checkpoint. Needs the `submitit` extra.
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  launcher:
    timeout_min: 60
    max_num_timeout: 10
    cpus_per_task: ${threads}
    mem_gb: 10  # the 8 GB that a run may take, and Python itself
