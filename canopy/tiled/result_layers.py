"""The layers of an output folder, whether in one file or in tiles."""

from pathlib import Path

from canopy.io.vector.layer_reader import Layer, open_layers
from canopy.tiled.partition_reader import open_partitions
from canopy.tiled.result_files import LAYERS, is_tiled, trees_file


def result_layers(folder: Path) -> dict[str, Layer]:
    if not is_tiled(folder):
        return open_layers(trees_file(folder))
    paths = (trees_file(folder.absolute(), name) for name in LAYERS)
    return {path.stem: open_partitions(path) for path in paths if path.is_dir()}


def lost_layer(folder: Path, name: str) -> str:
    return f"{folder} has lost its layer '{name}'. Copy the results again, or map them again."
