"""Learn an equilibrium: `python train.py entropy=ee lambda_ce=0.5`. See `--help`."""

from mfgtorch.cli.main import main

if __name__ == "__main__":
    main()
