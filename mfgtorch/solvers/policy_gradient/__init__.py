"""Policy gradient on total rewards: the paper's Algorithm 1, for named policies and networks."""
