"""Scripts that regenerate every figure in the docs. Run them as `python -m experiments.<name>`."""
