"""The shipped networks in forests that they never saw: `python -m scripts.accuracy abroad`."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import canopy
from canopy.core.errors import collecting_warnings

from .common import data_folder, print_table
from .mapped_plots import rules


def _rows(folder: Path) -> Iterator[list[object]]:
    def row(name: str, scores: dict[str, dict[str, float]]) -> list[object]:
        return [name, *(scores["all"][each] for each in ("recall", "precision", "f1"))]

    alps, tropics = data_folder() / "vercors", data_folder() / "luquillo"
    for name, understorey in ("Vercors", False), ("Vercors, with the understorey", True):
        canopy.map_trees(sorted(alps.glob("*.laz")), out=folder / name, understorey=understorey)
        yield row(name, rules()["score_vercors"](alps, folder / name))
    found = canopy.map_trees(chm=tropics / "chm.tif", out=folder / "luquillo").folder / "trees.gpkg"
    yield row("Luquillo", rules()["score_drawn"](tropics / "reference.gpkg", found))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, collecting_warnings():
        print_table(["Place", "Recall", "Precision", "F1"], _rows(Path(scratch)))
