"""Totals of change, for the whole area and for each polygon, and doubts about the comparison."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import pandas as pd
import shapely
from pandas import DataFrame, Series

from canopy.change.compare import Changes, sample_of
from canopy.change.folder import STATUS_COLOURS
from canopy.change.gaps import GAP_CODES
from canopy.core.errors import warn
from canopy.stands.stand_summary import M2_PER_HA, trees_in
from canopy.survey.store import Store

_HEIGHT_EDGES_M = (0, 5, 10, 20, 30)
_HEIGHT_CLASSES = [f"{low} to {high}" for low, high in pairwise(_HEIGHT_EDGES_M)] + ["30 and over"]

_LEAST_TREES, _LEAST_LEAPS = 10, 3
_TALL_M, _LEAP_M = 8.0, 6.0
_SHRINKING_M = 0.2
_HOLLOW_RATIO, _HOLLOW_SHARE = 0.8, 0.25


@dataclass
class Totals:
    """Sums by zone and height class. Zone 0 is the whole area, and the polygons count from 1."""

    polygons: np.ndarray
    years: float | None
    last_tree_id: int
    parts: list[DataFrame] = field(default_factory=list)
    gap_counts: dict[str, np.ndarray] = field(default_factory=dict)
    gap_areas_m2: dict[str, np.ndarray] = field(default_factory=dict)

    def add(self, trees: DataFrame) -> None:
        self.last_tree_id = int(np.max(trees["tree_id"].to_numpy(), initial=self.last_tree_id))
        holders, held = trees_in(self.polygons, trees["x"].to_numpy(), trees["y"].to_numpy())
        zones = np.r_[np.zeros(len(trees), int), holders + 1]
        rows = np.r_[np.arange(len(trees)), held]
        classes = np.digitize(trees["height_before_m"].fillna(0), _HEIGHT_EDGES_M[1:])
        self.parts.append(_contributions(trees).iloc[rows].groupby([zones, classes[rows]]).sum())

    def add_gaps(self, kind: str, shapes: np.ndarray) -> None:
        holders, met = shapely.STRtree(shapes).query(self.polygons, "intersects")
        shared_m2 = shapely.area(shapely.intersection(self.polygons[holders], shapes[met]))
        areas_m2, zone_count = np.r_[shapely.area(shapes), shared_m2], len(self.polygons) + 1
        zones = np.r_[np.zeros(len(shapes), int), holders + 1]
        counts = np.bincount(zones[areas_m2 > 0], minlength=zone_count)
        self.gap_counts[kind] = self.gap_counts.get(kind, 0) + counts
        sums_m2 = np.bincount(zones, areas_m2, zone_count)
        self.gap_areas_m2[kind] = self.gap_areas_m2.get(kind, 0.0) + sums_m2

    def by_zone(self, stores: Iterable[Store]) -> DataFrame:
        zones = pd.RangeIndex(len(self.polygons) + 1)
        sums = pd.concat(self.parts).groupby(level=0).sum().reindex(zones, fill_value=0)
        cover = DataFrame(np.concatenate([store.array("cover") for store in stores]))
        seen_m2, before_m2, after_m2 = (
            cover.groupby(0).sum().reindex(zones, fill_value=0).T.to_numpy()
        )
        table = self._with_rates(sums).drop(columns="trees")
        table.insert(0, "compared_ha", seen_m2 / M2_PER_HA)
        table["cover_before_pct"] = 100 * Series(before_m2) / seen_m2
        table["cover_after_pct"] = 100 * Series(after_m2) / seen_m2
        for kind in GAP_CODES:
            table[f"gaps_{kind}"] = self.gap_counts[kind]
            table[f"gaps_{kind}_m2"] = self.gap_areas_m2[kind]
        return table.round(3)

    def by_height(self) -> DataFrame:
        """Indexed by zone, with a row for each class of earlier height that has trees."""
        table = self._with_rates(pd.concat(self.parts).groupby(level=[0, 1]).sum())
        table = table[table["trees"] > 0]
        table["height_m"] = np.take(_HEIGHT_CLASSES, table.index.get_level_values(1).astype(int))
        names = ["height_m", "trees", "lost", "lost_pct", "lost_pct_per_year", "mean_growth_m"]
        return table[names].droplevel(1).round(3)

    def _with_rates(self, sums: DataFrame) -> DataFrame:
        """The yearly rate is compounded, as Sheil et al. (1995) define mortality."""
        trees = sums["standing"] + sums["damaged"] + sums["lost"]
        lost = sums["lost"] / trees
        growth_m = sums["growth_m"] / sums["standing"]
        return sums.drop(columns="growth_m").assign(
            trees=trees,
            lost_pct=100 * lost,
            lost_pct_per_year=100 * (1 - (1 - lost) ** (1 / self.years)) if self.years else np.nan,
            mean_growth_m=growth_m,
            mean_growth_m_per_year=growth_m / (self.years or np.nan),
        )


def _contributions(trees: DataFrame) -> DataFrame:
    """What each tree adds to each total."""
    are = {status: trees["status"] == status for status in STATUS_COLOURS}
    is_hurt, area_m2 = are["lost"] | are["damaged"], trees["crown_area_m2"]
    gain_t = (trees["biomass_after_kg"] - trees["biomass_before_kg"]) / 1000
    died = {"died_standing": trees["died_standing"]} if "died_standing" in trees else {}
    terms = {
        "crown_area_lost_m2": (area_m2 * trees["crown_lost_pct"] / 100).where(is_hurt),
        "crown_area_gained_m2": area_m2.where(are["new"]),
        "biomass_lost_t": -gain_t.where(is_hurt),
        "biomass_gained_t": gain_t.mask(is_hurt),
        "growth_m": trees["growth_m"],
    }
    return DataFrame(are | died | terms)


def warn_if_implausible(changes: Changes) -> None:
    """Name what else, besides the forest, could have made these changes."""
    before, after = changes.before.folder, changes.after.folder
    earlier = sample_of(changes.tiles, "earlier", changes.before)
    later = sample_of(changes.tiles, "later", changes.after)
    if len(earlier) and (earlier["kept"] == 1).all() and len(later) <= len(earlier):
        warn(f"{before} and {after} have the same heights. Were both mapped from one survey?")
    topped = earlier[earlier["highest_kept"].between(0.85, 1.3)]
    fullness = topped["kept"] / topped["highest_kept"]
    for folder, is_hollow in (
        (after, fullness < _HOLLOW_RATIO),
        (before, fullness > 1 / _HOLLOW_RATIO),
    ):
        if len(topped) >= _LEAST_TREES and is_hollow.mean() > _HOLLOW_SHARE:
            warn(
                f"{is_hollow.mean():.0%} of the crowns that kept their tops are far thinner in "
                f"{folder}. That survey may be leaf-off and the other leaf-on, or far sparser, or "
                "the trees lost their foliage. Losses and growth are doubtful: compare surveys "
                "of the same season."
            )
            return
    usual_m = topped["top_rise_m"].median() + changes.growth.correction_m
    rise_m = later["height_m"] - later["earlier_m"] - max(usual_m, 0)
    leaps = ((rise_m > _LEAP_M) & (later["height_m"] > _TALL_M)).sum()
    falls = (earlier["top_rise_m"] < -_LEAP_M).sum()
    if leaps >= _LEAST_LEAPS and leaps / len(later) > 2 * falls / max(len(earlier), 1) + 0.01:
        warn(
            f"{leaps / len(later):.0%} of the trees in {after} rose over {_LEAP_M:g} m more than "
            "the rest, and far fewer fell. Unless these are fast young trees, the dates are in the "
            "wrong order. Give the earlier one first."
        )
    elif len(topped) >= _LEAST_TREES and usual_m < -_SHRINKING_M:
        warn(
            f"The standing trees are usually {-usual_m:.1f} m lower in {after}. Unless the forest "
            "is dying, the dates are in the wrong order, or the later survey is leaf-off."
        )
