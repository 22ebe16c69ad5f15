"""`canopy change` on real clouds with simulated change, and on real pairs of CHMs.

Give a folder to keep the maps in, and a second run only compares them again.
"""

import sys
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import laspy
import numpy as np
import pandas as pd
import shapely
from rasterio.features import rasterize
from scipy import ndimage
from scipy.spatial import KDTree

import canopy
from scripts.accuracy.common import data_folder, print_table

FORESTS = {
    "bcts": ["surveys/bcts/bcts_1.laz"],
    "MixedConifer": ["surveys/MixedConifer.laz"],
    "TEAK": ["forests/TEAK/*.laz"],
    "SJER": ["forests/SJER/SJER*.laz"],
    "broadleaf": ["forests/BART/*.laz", "forests/SERC/*.laz"],
    "vercors": ["vercors/*-1.laz", "vercors/*-2.laz"],
    "perm": ["perm/plot_04.laz"],
}
PAIRS = {"cauaxi": (2012, 2014), "soap_dying": (2021, 2023), "soap_green": (2021, 2023)}
FELLED_SHARE, TALL_M, SHIFT_M = 0.08, 10.0, (0.8, -0.6)
CORNER = (500_000.0, 4_100_000.0)


class Case(NamedTuple):
    """The share of its half that each date keeps, and the range of the trees' growth.

    A felled tree's returns sink to the share `undergrowth` of their height, or leave a hole.
    With `damage` it only loses one `side`, or its `top` third.
    """

    before: float = 1.0
    after: float = 1.0
    growth: tuple[float, float] = (0.04, 0.04)
    undergrowth: float = 0.0
    leaves_holes: bool = False
    damage: str | None = None
    after_cell_m: float | None = None


CASES = {
    "equal": Case(),
    "holes": Case(leaves_holes=True),
    "undergrowth": Case(undergrowth=0.5),
    "half_crown": Case(damage="side"),
    "broken_top": Case(damage="top"),
    "uneven": Case(growth=(0.0, 0.08)),
    "sparse_after": Case(after=1 / 3),
    "sparse_fine": Case(after=1 / 3, after_cell_m=0.5),
    "sparse_before": Case(before=1 / 3),
}


def cloud_of(forest: str) -> pd.DataFrame:
    """The forest's files side by side, without repeated points, in heights above the ground."""
    paths = [path for pattern in FORESTS[forest] for path in sorted(data_folder().glob(pattern))]
    parts, columns = [], int(np.ceil(np.sqrt(len(paths))))
    for place, path in enumerate(paths):
        las = laspy.read(path)
        names = ["x", "y", "z", "classification", "return_number", "number_of_returns"]
        points = pd.DataFrame({name: np.asarray(las[name]) for name in names})
        points = points[~points["classification"].isin([7, 18])].drop_duplicates(["x", "y", "z"])
        ground = points[points["classification"] == 2]
        nearest = KDTree(ground[["x", "y"]]).query(points[["x", "y"]])[1]
        points["z"] -= ground["z"].to_numpy()[nearest]
        offset = 40 * np.array(divmod(place, columns))
        points[["x", "y"]] += offset + CORNER - points[["x", "y"]].min().to_numpy()
        parts.append(points)
    return pd.concat(parts, ignore_index=True)


def mapped(points: pd.DataFrame, folder: Path, cell_m: float | None = None) -> canopy.TreeMap:
    if not folder.exists():
        las = laspy.create(point_format=0)
        las.header.offsets, las.header.scales = [*CORNER, 0], [0.01] * 3
        for name, values in points.items():
            setattr(las, name, values.to_numpy())
        las.write(path := folder.with_suffix(".las"))
        canopy.map_trees(
            path, out=folder, crs="EPSG:32611", ground="normalized", resolution_m=cell_m, workers=1
        )
    return canopy.TreeMap(folder)


def simulate(cloud: pd.DataFrame, name: str, folder: Path) -> tuple[Path, Path, pd.DataFrame]:
    """The maps of both dates, and each earlier tree's true fate and growth."""
    case, random = CASES[name], np.random.default_rng(0)
    draw = random.random(len(cloud))
    before = mapped(cloud[draw < case.before / 2], folder / f"before_{case.before:.0%}")
    later, trees = cloud[draw > 1 - case.after / 2].copy(), before.crowns
    tall = np.flatnonzero(trees["height_m"] > TALL_M)
    felled = random.choice(tall, round(FELLED_SHARE * len(tall)), replace=False)
    rates = random.uniform(*case.growth, len(trees))
    owner = KDTree(trees[["x", "y"]]).query(later[["x", "y"]])[1]
    crown, point = shapely.STRtree(shapely.points(later[["x", "y"]])).query(
        trees.geometry, "contains"
    )
    owner[point] = crown
    later["z"] *= 1 + rates[owner]
    is_cut = np.isin(np.arange(len(later)), point[np.isin(crown, felled)]) & (later["z"] > 2)
    if case.damage == "top":
        later["z"] = later["z"].mask(
            is_cut, later["z"].clip(upper=trees["height_m"].to_numpy()[owner] * 2 / 3)
        )
    else:
        is_cut &= case.damage is None or later["x"] > trees.centroid.x.to_numpy()[owner]
        later.loc[is_cut, "z"] *= case.undergrowth
    later[["x", "y"]] += np.array(SHIFT_M)
    after = mapped(later[~is_cut] if case.leaves_holes else later, folder / name, case.after_cell_m)
    truth = pd.DataFrame({"felled": trees.index.isin(felled), "growth": rates * trees["height_m"]})
    return before.folder, after.folder, truth.set_index(trees["tree_id"])


def score_simulated(
    forest: str, name: str, before: Path, after: Path, truth: pd.DataFrame
) -> dict[str, object]:
    change = canopy.map_change(before, after, out=f"{after}_change", workers=1, overwrite=True)
    trees = change.trees.join(truth, on="tree_id")
    felled, untouched = (trees[trees["felled"].eq(fate)] for fate in (True, False))
    stands = untouched["status"] == "standing"
    errors_m = (untouched["growth_m"] - untouched["growth"])[stands]
    return {
        "Forest": forest,
        "Case": name,
        "Felled": len(felled),
        "Lost": (felled["status"] == "lost").mean(),
        "Damaged": (felled["status"] == "damaged").mean(),
        "Untouched": len(untouched),
        "Standing": stands.mean(),
        "Of those over 10 m": stands[untouched["height_before_m"] > TALL_M].mean(),
        "New": (trees["status"] == "new").mean(),
        "Growth within 0.5 m": (errors_m.abs() <= 0.5).mean(),
        "Within two errors": (errors_m.abs() <= 2 * untouched["growth_error_m"][stands]).mean(),
        "Bias": errors_m.median(),
        "Top bias": (untouched["top_rise_m"] - untouched["growth"]).median(),
        "Correction": change.record["density_correction_m"],
        "Warnings": len(change.record["warnings"]),
    }


def score_real(pair: str, folder: Path) -> dict[str, object]:
    """The plain cases come from the two CHMs as delivered, with no shift removed."""
    maps = [folder / f"{pair}_{year}" for year in PAIRS[pair]]
    for out in maps:
        if not out.exists():
            canopy.map_trees(chm=data_folder() / "repeat" / f"{out.name}.tif", out=out, workers=1)
    change = canopy.map_change(*maps, out=folder / f"{pair}_change", workers=1, overwrite=True)
    trees = change.trees
    tall = trees[trees["height_before_m"] > TALL_M]
    chms = [canopy.read_chm(out / "chm.tif") for out in maps]
    numbers = np.arange(len(tall)) + 1
    labels = rasterize(
        zip(tall.geometry, numbers, strict=True), chms[0].shape, transform=chms[0].transform
    )
    tops = chms[0].grid.cells_at(tall["x"].to_numpy(), tall["y"].to_numpy())
    top = np.divide(*(ndimage.maximum_filter(chm.values, 3)[tops] for chm in chms[::-1]))
    crown = np.divide(*(ndimage.median(chm.values, labels, numbers) for chm in chms[::-1]))
    collapsed, intact = (top < 0.5) & (crown < 0.5), (top > 0.9) & (crown > 0.9)
    new = (trees["status"] == "new") & (trees["height_after_m"] > 15)
    return {
        "Pair": pair,
        "Over 10 m": len(tall),
        "Collapsed": collapsed.sum(),
        "Lost": (tall["status"][collapsed] == "lost").mean(),
        "By the top alone": (tall["status"][top < 0.5] == "lost").mean(),
        "Intact": intact.sum(),
        "Standing": (tall["status"][intact] == "standing").mean(),
        "By the top alone ": (tall["status"][top > 0.9] == "standing").mean(),
        "New over 15 m": new.sum() / len(tall),
        "Warnings": len(change.record["warnings"]),
    }


def main(folder: Path) -> None:
    warnings.simplefilter("ignore", canopy.CanopyWarning)
    simulated = []
    for forest in FORESTS:
        (place := folder / forest).mkdir(parents=True, exist_ok=True)
        cloud = cloud_of(forest)
        simulated += [
            score_simulated(forest, name, *simulate(cloud, name, place)) for name in CASES
        ]
    by_case = pd.DataFrame(simulated).drop(columns="Forest").groupby("Case", sort=False).mean()
    for rows in (
        simulated,
        by_case.reset_index().to_dict("records"),
        [score_real(pair, folder) for pair in PAIRS],
    ):
        print_table(list(rows[0]), (list(row.values()) for row in rows))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1] if sys.argv[1:] else scratch))
