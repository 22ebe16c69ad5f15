"""Print the tables of docs/accuracy.md: `python -m scripts.accuracy [PART...]`."""

import subprocess
import sys

PARTS = (
    "detector",
    "abroad",
    "verdict",
    "shifts",
    "training",
    "published",
    "alignment",
    "correction",
    "flight_lines",
    "ground",
    "doubts",
    "species",
    "health",
    "calibration",
    "inventory",
    "estimates",
    "change",
)

if unknown := set(sys.argv[1:]) - set(PARTS):
    sys.exit(f"There is no part {unknown.pop()}. Choose from: {', '.join(PARTS)}.")
for part in sys.argv[1:] or PARTS:
    print(f"## {part}\n", flush=True)
    subprocess.run([sys.executable, "-m", f"scripts.accuracy.{part}"], check=True)
