_target_: mfgtorch.Environment
env: {_target_: gymnasium.make_vec, id: Pendulum-v1, num_envs: 256}
T: 10.0
N: 200
