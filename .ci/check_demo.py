"""Fail unless the demo in a folder converged on the expected solver and wrote its report: check_demo.py DIR SOLVER."""

import json
import sys
from pathlib import Path

folder, solver = Path(sys.argv[1]), sys.argv[2]
info = json.loads((folder / "fit.json").read_text(encoding="utf-8"))
if info["solver"] != solver:
    sys.exit(f"The solver was {info['solver']}, not {solver}.")
if not info["converged"]:
    sys.exit(f"The demo did not converge: {info['verdict']}")
if not (folder / "report.html").is_file():
    sys.exit("The demo wrote no report.")
if info["model"] != "full" or not info["calibration"]:
    sys.exit("The demo is not a calibrated fit of the full model.")
print(f"The demo converged on {solver}.")
