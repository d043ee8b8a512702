"""The run folder, and the only code that knows how checkpoints and results are laid out.

`storage.checkpoint` needs torch, so it is not imported here: `--help` must answer without it.
"""

from mfgtorch.storage.files import read_json, write_atomically, write_csv, write_error, write_json
from mfgtorch.storage.folder import RunFolder, find_runs
from mfgtorch.storage.result import SavedResult, read_result, result_document
