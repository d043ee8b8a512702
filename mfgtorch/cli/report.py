"""The entry point of `mfgtorch-report`."""

import argparse
import sys
from pathlib import Path

from mfgtorch.errors import MfgError
from mfgtorch.reporting.comparison import compare


def main() -> None:
    """Gather the runs under a folder into a table, CSV files and a figure."""
    parser = argparse.ArgumentParser(
        prog="mfgtorch-report",
        description="Compare the runs under a folder, grouped by what was swept, with 95% "
        "intervals over seeds. Writes report.csv, runs.csv and report.png, and with "
        "evaluate.every the exploitability during training as curves.png.",
    )
    parser.add_argument("folder", type=Path, help="a sweep, or any folder that holds runs")
    parser.add_argument("--out", type=Path, help="where to write the files (default: the folder)")
    arguments = parser.parse_args()
    try:
        compare(arguments.folder, arguments.out or arguments.folder)
    except MfgError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
