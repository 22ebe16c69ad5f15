"""The figures of docs/estimate.md: Alpine plots with clusters left out, and a simulated forest."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame
from scipy import ndimage
from scipy.spatial import KDTree

import canopy

from .common import data_folder, print_table

_TARGETS = ["basal_area_m2_ha", "stems_ha", "mean_dbh_cm"]
# An open stand whose few trees are twice as thick as any other plot's.
_ODD_CLUSTER = "Verc-S2"

_SIDE_M, _COMPARTMENTS, _RADIUS_M, _PLOTS, _REPEATS = 1200, 40, 13, 60, 4
_STAND_HECTARES, _STANDS_OF_A_SIZE = (1, 3, 10), 20


def alpine_plots(folder: Path) -> None:
    data = data_folder() / "vercors"
    result = canopy.map_trees(data / "*.laz", out=folder / "trees", understorey=True, metrics=True)
    found = canopy.estimate(result, plots=data / "plots.csv", target=_TARGETS, out=folder / "alps")
    plots, rows = found.plots, []
    usual = plots[plots["cluster"] != _ODD_CLUSTER]
    for name, errors in found.accuracy.iterrows():
        percents = (
            100 * errors[["rmse", "bias", "plain_mean_rmse", "plain_sum_rmse"]] / plots[name].mean()
        )
        rmse = np.sqrt(((usual[f"{name}_predicted"] - usual[name]) ** 2).mean())
        held = usual[name].between(usual[f"{name}_low"], usual[f"{name}_high"]).mean()
        rows.append(
            [name, *percents, errors["held_pct"], 100 * rmse / usual[name].mean(), 100 * held]
        )
    header = ["Target", "RMSE %", "Bias %", "Plain mean", "Sum of trees", "Held %"]
    print_table([*header, f"RMSE % without {_ODD_CLUSTER}", "Held %"], rows)


def _field(random: np.random.Generator, range_m: float, xy: np.ndarray) -> np.ndarray:
    """A smooth random surface of unit variance, at these places."""
    noise = ndimage.gaussian_filter(
        random.normal(size=(_SIDE_M // 10,) * 2), range_m / 20, mode="wrap"
    )
    return (noise / noise.std())[tuple((xy // 10).astype(int).T)]


def simulated_trees(random: np.random.Generator) -> pd.DataFrame:
    """Compartments of different ages, with trees that hide under the canopy.

    `patchy` trees vary in thickness and in hidden stems by place and by compartment, in ways that
    no sensor sees. The others vary only from tree to tree.
    """
    xy = random.uniform(0, _SIDE_M, (_SIDE_M**2 // 10, 2))
    compartment = KDTree(random.uniform(0, _SIDE_M, (_COMPARTMENTS, 2))).query(xy)[1]
    top_m = random.uniform(12, 32, _COMPARTMENTS)[compartment] * np.exp(
        0.1 * _field(random, 80, xy)
    )
    stocking = random.uniform(0.6, 1.2, _COMPARTMENTS)[compartment]
    is_hidden = random.random(len(xy)) < 0.4
    chance = np.where(is_hidden, 0.4, stocking * 12 / top_m)
    height_m = top_m * np.where(
        is_hidden, random.uniform(0.3, 0.6, len(xy)), random.normal(1, 0.1, len(xy))
    )
    dbh_cm = 1.1 * height_m**1.05 * random.lognormal(0, 0.2, len(xy))
    site, regrowth = (
        _field(random, 150, xy) + random.normal(size=_COMPARTMENTS)[compartment] for _ in "ab"
    )
    draw = random.random(len(xy))
    columns = {"x": xy[:, 0], "y": xy[:, 1], "height_m": height_m, "is_hidden": is_hidden}
    columns |= {
        "even": draw < chance,
        "even_dbh_cm": dbh_cm,
        "patchy_dbh_cm": dbh_cm * np.exp(0.04 * site),
    }
    return pd.DataFrame(columns | {"patchy": draw < chance * np.exp(0.25 * regrowth * is_hidden)})


def _canopy(trees: pd.DataFrame) -> canopy.Raster:
    heights_m, (down, along) = np.zeros((_SIDE_M + 16,) * 2, np.float32), np.ogrid[-8:9, -8:9]
    for tree in trees[trees["even"] & ~trees["is_hidden"]].itertuples():
        row, col, radius_m = int(_SIDE_M - tree.y), int(tree.x), 1 + 0.09 * tree.height_m
        reach = np.hypot(down, along) / radius_m
        window = heights_m[row : row + 17, col : col + 17]
        np.maximum(window, tree.height_m * (1 - 0.4 * reach**1.5) * (reach <= 1), out=window)
    return canopy.raster_from_array(heights_m[8:-8, 8:-8], cell_size=1, west=0, north=_SIDE_M)


def _truth(trees: pd.DataFrame, shapes: np.ndarray) -> GeoDataFrame:
    holders, held = shapely.STRtree(shapely.points(trees[["x", "y"]])).query(shapes, "contains")
    columns = {}
    for kind in ("even", "patchy"):
        basal_m2 = trees[kind] * np.pi * (trees[f"{kind}_dbh_cm"] / 200) ** 2
        for name, values in (("basal_area", basal_m2), ("stems", trees[kind])):
            totals = np.bincount(holders, values.to_numpy(float)[held], len(shapes))
            columns[f"{kind}_{name}"] = totals / shapely.area(shapes) * 10_000
    return GeoDataFrame(columns, geometry=shapes)


def simulated_forest(folder: Path) -> None:
    """Each repeat has a new forest and new plots."""
    rows = []
    for seed in range(_REPEATS):
        trees = simulated_trees(random := np.random.default_rng(seed))
        options = {"out": folder / f"forest{seed}", "method": "dalponte", "workers": 1}
        result = canopy.map_trees(chm=_canopy(trees), **options)
        centres = shapely.points(random.uniform(_RADIUS_M, _SIDE_M - _RADIUS_M, (_PLOTS, 2)))
        plots = _truth(trees, shapely.buffer(centres, _RADIUS_M))
        sides_m = np.repeat(100 * np.sqrt(_STAND_HECTARES), _STANDS_OF_A_SIZE)
        corners = random.random((2, len(sides_m))) * (_SIDE_M - sides_m)
        stands = _truth(trees, shapely.box(*corners, *(corners + sides_m)))
        targets = list(plots.columns.drop("geometry"))
        found = canopy.estimate(
            result,
            plots=plots,
            target=targets,
            polygons=stands.geometry,
            out=folder / str(seed),
            workers=1,
        )
        whole = _truth(trees, np.array([shapely.box(0, 0, _SIDE_M, _SIDE_M)]))
        for name in targets:
            low, high = found.stands[f"{name}_low"], found.stands[f"{name}_high"]
            figures = {
                "held": stands[name].between(low, high),
                "half_width": (high - low) / 2 / stands[name],
            }
            figures["error"] = (found.stands[name] / stands[name] - 1).abs()
            figures["survey_held"] = whole[name].between(*found.survey.loc[name, ["low", "high"]])[
                0
            ]
            rows.append(pd.DataFrame(figures).assign(target=name, ha=np.round(sides_m**2 / 10_000)))
    table = pd.concat(rows).groupby(["target", "ha"]).mean().reset_index()
    print_table(list(table.columns), table.to_numpy().tolist())


if __name__ == "__main__":
    for part in sys.argv[1:] or ("alpine_plots", "simulated_forest"):
        with tempfile.TemporaryDirectory() as scratch:
            {"alpine_plots": alpine_plots, "simulated_forest": simulated_forest}[part](
                Path(scratch)
            )
