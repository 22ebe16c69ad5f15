"""The trees of an output folder as a table, with their species."""

from pathlib import Path

import numpy as np
from pandas import DataFrame

from canopy.core.errors import InputError, warn
from canopy.results.folder import read_run, trees_file
from canopy.results.reader import Layer, lost_layer, open_layers, result_layers

_IDENTITY = ["tree_id", "x", "y"]
_MEASURES = ["height_m", "crown_diameter_m"]
_SPECIES_FILE = "species.gpkg"


def read_trees(folder: Path, species: Path | None) -> DataFrame:
    """Species come from the given file, else the folder's `species.gpkg`, else the crowns."""
    crowns = _crowns_layer(trees_file(folder), [*_IDENTITY, *_MEASURES])
    own = ["species"] if "species" in crowns.columns else []
    trees = crowns.attributes([*_IDENTITY, *_MEASURES, *own]).astype(
        dict.fromkeys(_MEASURES, float)
    )
    if species is None and (folder / _SPECIES_FILE).exists():
        species = folder / _SPECIES_FILE
    if species is None:
        return trees
    named = _crowns_layer(species, [*_IDENTITY, "species"]).attributes([*_IDENTITY, "species"])
    named = named.drop_duplicates("tree_id").set_index("tree_id").reindex(trees["tree_id"])
    moved = np.abs(named[["x", "y"]].to_numpy(float) - trees[["x", "y"]].to_numpy()).max(axis=1)
    if (moved > 0.01).any() or (len(trees) and np.isnan(moved).all()):
        raise InputError(
            f"{species} names the trees of another run than {crowns.path}. "
            f"Run `canopy species predict` on {folder} again."
        )
    if lacking := named["species"].isna().sum():
        warn(f"{species} has no species for {lacking:,} trees, which composition leaves out.")
    return trees.assign(species=named["species"].to_numpy())


def read_understorey(folder: Path) -> DataFrame | None:
    layer = result_layers(folder).get("understorey")
    if layer is None:
        if "understorey_count" in read_run(folder):
            warn(f"The understorey is not counted: {lost_layer(folder, 'understorey')}")
        return None
    if lacking := {*_IDENTITY, *_MEASURES} - set(layer.columns):
        raise InputError(
            f"The understorey in {layer.path} has lost its {min(lacking)}. Map it again."
        )
    return layer.attributes([*_IDENTITY, *_MEASURES])


def has_metrics(folder: Path) -> bool:
    columns = _crowns_layer(trees_file(folder), _IDENTITY).columns
    return {"dbh_cm", "biomass_kg", "height_p95_m"} <= set(columns)


def _crowns_layer(path: Path, columns: list[str]) -> Layer:
    layer = open_layers(path).get("crowns")
    if lacking := [name for name in columns if layer is None or name not in layer.columns]:
        maker = "species predict" if "species" in columns else "crowns"
        raise InputError(
            f"{path} has no layer 'crowns' with the column {lacking[0]}. "
            f"Make it with `canopy {maker}`."
        )
    assert layer is not None
    return layer
