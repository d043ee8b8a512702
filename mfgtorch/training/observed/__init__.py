"""The learner for simulators that own their noise: regressions on the steps that it observes."""
