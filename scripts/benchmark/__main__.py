"""Print the tables of docs/performance.md. Run on a quiet machine, on Linux or macOS."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

from scripts.benchmark import jobs

JOBS = (
    *("lidar", "small", "strips", "plots", "disk", "survey", "understorey", "workers"),
    *("start", "image", "density"),
)
# In processes of their own, since a child's peak memory starts from its parent's.
MODULES = ("kernels", "valley", "files")


def main() -> None:
    names = [*JOBS, *MODULES]
    parser = argparse.ArgumentParser(prog="python -m scripts.benchmark", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(names)} (default: all)")
    parser.add_argument("--scratch", type=Path, help="a folder that keeps the 2 GB of inputs")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(names):
        parser.error(f"there is no part {unknown.pop()}")
    with tempfile.TemporaryDirectory() as temporary:
        scratch = arguments.scratch or Path(temporary)
        scratch.mkdir(parents=True, exist_ok=True)
        for part in arguments.parts or names:
            if part in JOBS:
                getattr(jobs, part)(scratch)
            else:
                subprocess.run([sys.executable, "-m", f"scripts.benchmark.{part}"], check=True)


main()
