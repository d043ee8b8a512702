"""The `mfgtorch` and `mfgtorch-report` commands. They import torch only once a job starts."""
