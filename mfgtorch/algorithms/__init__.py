"""What a researcher builds on: a game's operators, the contract of an algorithm, and baselines."""
