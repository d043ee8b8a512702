# @package _global_
# A Ray cluster that is already running. Needs the `ray` extra and a shared file system.
defaults:
  - override /hydra/launcher: ray

hydra:
  launcher:
    ray:
      init:
        address: auto
        object_store_memory: null  # the plugin sets one, which Ray refuses when it joins a cluster
      remote:
        num_cpus: ${threads}
