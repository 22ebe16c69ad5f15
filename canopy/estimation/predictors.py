"""What a plot or a cell looks like from the air: its canopy, its mapped trees and its returns.

Saved models name these predictors, so each name keeps its definition for good. Sums are taken in
logarithms, in which stand figures follow them as straight lines.
"""

from collections.abc import Collection

import numpy as np
from pandas import DataFrame
from scipy import ndimage

from canopy.clouds.point_metrics import METRICS, standard_metrics
from canopy.core.grid import Grid
from canopy.core.trees import basal_area_m2
from canopy.inventory.tree_metrics import stem_metrics
from canopy.stands.stand_summary import M2_PER_HA

Columns = dict[str, np.ndarray]

TREE_COLUMNS = ("x", "y", "height_m", "crown_diameter_m", "score", "dead_probability", "ndvi")
METRIC_COLUMNS = ("crown_base_m", "crown_volume_m3", "height_p75_m")
BAND_COLUMNS = ("mean_blue", "mean_green", "mean_red", "mean_rededge", "mean_nir")
# Those that say most directly how much wood stands there, and in how many stems.
MAIN = ("canopy_power", "leaf_power", "stand_")
# The trees and the CHM err in different ways, so each also gets a model of its own.
GROUPS = (MAIN, ("stand_",), ("canopy_",))
PLAIN_SUM = "plain_"

# Smaller trees are seldom thick enough for a field crew to measure.
_MEASURED_M = 5.0
_LAYERS_M = np.arange(0.25, 100, 0.5)
# A plot's position is a metre or two out, so a tree near its border counts in part.
_SHIFTS_M = np.array([-4, 0, 4]) / 3
MARGIN_M = 4.0
_EDGE_M, _LEAST_SURVEYED_AROUND = 1.5, 0.75
_LIDR = (
    *("zmax", "zmean", "zsd", "zskew", "zkurt", "zentropy", "pzabovezmean", "pzabove2"),
    *("zq10", "zq25", "zq50", "zq75", "zq95", "zpcum1", "zpcum3", "zpcum5", "zpcum7", "zpcum9"),
    *("iskew", "ikurt", "ipground", "ipcumzq10", "ipcumzq30", "ipcumzq50", "ipcumzq70"),
    *("ipcumzq90", "p1th", "p2th", "pground"),
)


def away_from_edges(surveyed: np.ndarray, cell_m: float) -> np.ndarray:
    """On the edge of the data, the flank of every crown that it cuts looks like a treetop."""
    around = ndimage.uniform_filter(surveyed.astype(np.float32), _window(_EDGE_M, cell_m))
    return surveyed & (around > _LEAST_SURVEYED_AROUND)


def _window(radius_m: float, cell_m: float) -> int:
    return 2 * max(round(radius_m / cell_m), 1) + 1


def canopy_predictors(
    heights_m: np.ndarray, cell_m: float, zones: np.ndarray, count: int
) -> Columns:
    """`zones` gives each cell of the CHM its zone from 0, or -1."""
    is_used = (zones >= 0) & np.isfinite(heights_m)
    counts = _by_layer(heights_m[is_used], zones[is_used], count)
    shares = counts / counts.sum(axis=1, keepdims=True)
    found = _powers("canopy", shares, (-2, -1, 0, 1, 2))
    found["canopy_mean"], found["canopy_rms"] = shares @ _LAYERS_M, np.sqrt(shares @ _LAYERS_M**2)
    found["canopy_sd"] = np.sqrt((shares * (_LAYERS_M - found["canopy_mean"][:, None]) ** 2).sum(1))
    for low_m in (2, 5, 10, 15, 20, 25, 30):
        found[f"canopy_above_{low_m}"] = shares[:, low_m < _LAYERS_M].sum(axis=1)

    surface, is_tall = np.nan_to_num(heights_m), is_used & (heights_m > _MEASURED_M)
    near, far = _window(0.5, cell_m), _window(1.5, cell_m)
    tall_zones, tall_cells = zones[is_tall], np.bincount(zones[is_tall], minlength=count)
    textures = {
        "fine_relief": surface - ndimage.uniform_filter(surface, near),
        "coarse_relief": surface - ndimage.uniform_filter(surface, far),
        "slope": np.hypot(*np.gradient(surface, cell_m)),
    }
    for name, texture in textures.items():
        logs = np.log(np.abs(texture[is_tall]) + 0.1)
        found[f"canopy_{name}"] = np.bincount(tall_zones, logs, count) / tall_cells
    smooth = ndimage.gaussian_filter(surface, 0.5 / cell_m)
    peaks = zones[is_tall & (smooth == ndimage.maximum_filter(smooth, near))]
    hectares = counts.sum(axis=1) * cell_m**2 / M2_PER_HA
    return found | {"canopy_peaks": np.log(np.bincount(peaks, minlength=count) / hectares + 10)}


def tree_predictors(
    trees: DataFrame, grid: Grid, surveyed: np.ndarray, zones: np.ndarray, hectares: np.ndarray
) -> Columns:
    """`trees` are in metres, and `is_crown` tells them from the understorey."""
    east, north = (shifts.reshape(-1, 1) for shifts in np.meshgrid(_SHIFTS_M, _SHIFTS_M))
    rows, cols = grid.cells_at(trees["x"].to_numpy() + east, trees["y"].to_numpy() + north)
    cells = rows.clip(0, grid.rows - 1), cols.clip(0, grid.cols - 1)
    is_counted = (zones[cells] >= 0) & surveyed[cells][len(east) // 2]
    tree, zone = np.nonzero(is_counted)[1], zones[cells][is_counted]
    parts = 1 / surveyed[cells].sum(axis=0)[tree]

    def per_ha(values: np.ndarray) -> np.ndarray:
        return np.bincount(zone, parts * np.nan_to_num(values)[tree], len(hectares)) / hectares

    def mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return per_ha(values * weights) / per_ha(np.isfinite(values) * weights)

    own = {name: trees[name].to_numpy(float, na_value=np.nan) for name in trees}
    height_m, width_m, is_crown = own["height_m"], own["crown_diameter_m"], own["is_crown"] > 0
    is_measured = ~(height_m <= _MEASURED_M)
    measured_crowns, area_m2 = is_measured & is_crown, np.pi / 4 * width_m**2
    basal_m2 = basal_area_m2(stem_metrics(height_m, width_m)["dbh_cm"])
    found = {"stand_crown_diameter": np.log(mean(width_m, measured_crowns))}
    for name, members in (("crowns", measured_crowns), ("trees", is_measured)):
        found[f"stand_{name}"] = np.log(per_ha(members) + 10)
        found[f"stand_{name}_height"] = np.log(mean(height_m, members))
        found[f"stand_{name}_basal_area"] = np.log(per_ha(basal_m2 * members) + 0.5)
    for low_m, high_m in ((0, 10), (10, 20), (20, np.inf)):
        found[f"trees_from_{low_m}"] = np.log(
            per_ha((height_m > low_m) & (height_m <= high_m)) + 50
        )
    found |= {
        "understorey_trees": np.log(per_ha(~is_crown) + 50),
        "summed_heights": np.log(per_ha(height_m) + 100),
        "summed_crown_cubes": np.log(per_ha(width_m**3 * is_crown) + 500),
        "height_sd": np.sqrt(
            np.abs(mean(height_m**2, is_measured) - mean(height_m, is_measured) ** 2)
        ),
        "height_by_area": np.log(mean(height_m, area_m2 * is_crown)),
        "crown_diameter_by_area": np.log(mean(width_m, area_m2 * is_crown)),
        "slenderness": np.log(mean(height_m / width_m, measured_crowns)),
    }
    if "score" in own:
        found["stand_summed_scores"] = np.log(per_ha(own["score"] * measured_crowns) + 5)
        found["stand_score"] = mean(own["score"], measured_crowns)
    if "height_p75_m" in own:
        found["stand_crown_shape"] = mean(own["height_p75_m"] / height_m, measured_crowns)
    if "crown_base_m" in own and "crown_volume_m3" in own:
        found["stand_crown_base"] = mean(own["crown_base_m"] / height_m, measured_crowns)
        found["stand_crown_volume"] = np.log(per_ha(own["crown_volume_m3"]) + 500)
    for name in own.keys() & {"dead_probability", "ndvi", *BAND_COLUMNS}:
        found[f"crowns_{name}"] = mean(own[name], area_m2 * is_crown)
    return found


def optional_columns(names: Collection[str]) -> list[str]:
    """The columns of the crowns that these predictors need, and that not every result has."""
    found = (name.removeprefix("crowns_") for name in names if name.startswith("crowns_"))
    return [*found, *["score"] * ("stand_score" in names)]


def plain_sums(trees: DataFrame, hectares: float) -> dict[str, float]:
    """What adding up the mapped trees gives, by the default equations. These are no predictors."""
    sizes = DataFrame(stem_metrics(trees["height_m"], trees["crown_diameter_m"]))
    dbh_cm, least = sizes["dbh_cm"], min(len(trees), 1)
    sums = {
        "stems": len(trees) / hectares,
        "basal_area": basal_area_m2(dbh_cm).sum(min_count=least) / hectares,
        "biomass": sizes["biomass_kg"].sum(min_count=least) / 1000 / hectares,
        "diameter": dbh_cm.mean(),
        "quadratic_diameter": np.sqrt((dbh_cm**2).mean()),
    }
    return {f"{PLAIN_SUM}{name}": value for name, value in sums.items()}


def point_predictors(returns: np.ndarray, zones: np.ndarray) -> Columns:
    """As for `standard_metrics`. Intensity comes only in ratios, since flights differ in it."""
    metrics = dict(zip(METRICS, standard_metrics(returns, zones, np.nan).T, strict=True))
    found = {name: metrics[name] for name in _LIDR} | {"icv": metrics["isd"] / metrics["imean"]}
    below = _by_layer(returns["z"], zones, len(metrics["n"])).cumsum(axis=1)
    # The share of the pulses reaching a layer that it stops (MacArthur and Horn's leaf profile).
    reaching = np.log(below + 0.002 * below[:, -1:])
    found |= _powers("leaf", np.diff(reaching, prepend=reaching[:, :1]), (-2, -1, 0, 1))
    for low_m, high_m in ((2, 6), (6, 12), (12, 18), (18, 25)):
        under, up_to = below[:, np.searchsorted(_LAYERS_M, [low_m, high_m]) - 1].T
        found[f"stopped_from_{low_m}"] = (up_to - under) / np.maximum(up_to, 1)
    return found


def _by_layer(heights_m: np.ndarray, zones: np.ndarray, count: int) -> np.ndarray:
    """For each zone, how many of the heights lie in each layer."""
    layers = (2 * heights_m).clip(0, len(_LAYERS_M) - 1).astype(np.int64)
    places = zones.astype(np.int64) * len(_LAYERS_M) + layers
    return np.bincount(places, minlength=count * len(_LAYERS_M)).reshape(count, -1)


def _powers(name: str, profile: np.ndarray, powers: tuple[int, ...]) -> Columns:
    """Low trees stand closer together, so negative powers of height follow the number of stems."""
    is_tall, found = _LAYERS_M > _MEASURED_M, {}
    for power in powers:
        total = profile[:, is_tall] @ (_LAYERS_M[is_tall] / 15) ** power
        found[f"{name}_power_{power}"] = np.log(total + 0.01)
    return found | {f"{name}_power_ratio": found[f"{name}_power_-1"] - found[f"{name}_power_-2"]}
