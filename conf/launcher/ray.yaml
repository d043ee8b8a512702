# @package _global_
# A private Ray instance on the loopback address. Needs the `ray` extra.
defaults:
  - override /hydra/launcher: ray

hydra:
  launcher:
    ray:
      init:
        include_dashboard: false
        _node_ip_address: 127.0.0.1
      remote:
        num_cpus: ${threads}
