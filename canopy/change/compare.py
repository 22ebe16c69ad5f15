"""Compare two surveys tile by tile, and give the trees back in batches with their fates."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import shapely
from pandas import DataFrame

from canopy.change import fates
from canopy.change.folder import CHM_AFTER, CHM_BEFORE
from canopy.change.gaps import GAP_CODES, gap_pieces
from canopy.change.growth import GrowthModel, density_correction_m, measure_growth
from canopy.change.surveys import DatedSurvey
from canopy.core.grid import Bounds, Grid
from canopy.core.raster import Raster
from canopy.core.trees import Crowns, Treetops, circle_diameter_m
from canopy.inventory.tree_metrics import stem_metrics
from canopy.io.raster.resample import polygon_cells, polygon_labels
from canopy.kernels.morphology import dilate_octagon
from canopy.kernels.regions import nearest_cells
from canopy.stands.mapped_land import find_cover
from canopy.survey.store import StoreWriter, TileStore

# On coarser cells, a small crown would share most of them with its neighbours.
_COARSEST_CELL_M = 0.5
_SAME_TOP_M = 1.0
_MARGIN_M, _USUAL_REACH_M = 4.0, 25.0
_GAP_WIDTH_M, _LEAST_GAP_CHANGE_M = 3.0, 1.5
_FITTED_TREES = 20_000
_DEAD_FROM = 0.5


def working_cell_m(cell_m: float) -> float:
    return cell_m / math.ceil(cell_m / _COARSEST_CELL_M - 1e-6)


@dataclass(frozen=True)
class TileComparison:
    """The work on one tile. `polygons` are the user's, in metres."""

    before: DatedSurvey
    after: DatedSurvey
    gap_height_m: float
    polygons: np.ndarray

    def __call__(self, tile: Grid, store: StoreWriter) -> None:
        for name, table in self._measure_trees(tile).items():
            store.add_array(name, table.to_records(index=False))
        around = tile.padded(_GAP_WIDTH_M + 2 * tile.cell_m)
        before, after = (survey.heights(around) for survey in (self.before, self.after))
        own = tile.slices_in(around)
        store.add_raster(CHM_BEFORE, Raster(before[own], tile))
        store.add_raster(CHM_AFTER, Raster(after[own], tile))
        store.add_array("cover", self._cover_m2(tile, before[own], after[own]))
        store.notes["gaps"] = gap_pieces(self._gaps(before, after, around)[own], tile)

    def _measure_trees(self, tile: Grid) -> dict[str, DataFrame]:
        """The earlier and the later trees whose tops are in the tile."""
        trees, outlines, bounds = self._earlier_around(tile)
        grid = Grid.covering(bounds, working_cell_m(tile.cell_m), tile.frame)
        crowns = _crowns_on(trees, outlines, grid)
        before, after = (survey.heights(grid) for survey in (self.before, self.after))
        cells = fates.crown_cells(crowns, before, after)
        cells = cells[_have_tops_in(trees, tile)[cells["tree"]]]
        earlier = fates.measure_loss(cells, grid.cell_m).join(measure_growth(cells, grid.cell_m))

        later = _later_trees(pd.concat(self.after.trees(bounds)), trees, crowns, before)
        nearest = later[later["is_in_crown"]].sort_values(["apart_m", "tree_id"])
        partners = nearest.drop_duplicates("crown").set_index("crown").reindex(earlier.index)
        earlier["after_tree_id"] = partners["tree_id"]
        earlier["dead_after"] = partners.get("dead_probability", np.nan)
        earlier = earlier.astype(float).assign(tree_id=trees["tree_id"].to_numpy()[earlier.index])
        later = later.loc[
            _have_tops_in(later, tile), ["tree_id", "height_m", "earlier_m", "is_in_crown"]
        ]
        return {"earlier": earlier, "later": later}

    def _earlier_around(self, tile: Grid) -> tuple[DataFrame, np.ndarray, Bounds]:
        """Bounds that hold the whole crowns of the tile's trees, with all the trees in them."""
        searched = tile.bounds.padded(_USUAL_REACH_M)
        while True:
            trees = pd.concat(self.before.trees(searched)).sort_values("tree_id", ignore_index=True)
            outlines, bounds = self.before.outlines(trees), tile.bounds
            if len(own := outlines[_have_tops_in(trees, tile)]):
                bounds = bounds.union(Bounds(*shapely.total_bounds(own)))
            wider = searched.union(bounds := bounds.padded(_MARGIN_M))
            if wider == searched:
                return trees, outlines, bounds
            searched = wider

    def _cover_m2(self, tile: Grid, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """Rows of a zone, its compared land and each date's canopy. Zone 0 is the whole area."""
        is_seen, least_m = np.isfinite(before + after), self.before.facts["min_height_m"]
        layers = np.array([is_seen, is_seen & (before >= least_m), is_seen & (after >= least_m)])
        rows = [[0, *layers.sum(axis=(1, 2))]]
        for number in np.flatnonzero(shapely.intersects(self.polygons, shapely.box(*tile.bounds))):
            window, inside = polygon_cells(self.polygons[number], tile)
            rows.append([number + 1, *(layers[:, *window] & inside).sum(axis=(1, 2))])
        return np.array(rows) * [1, *[tile.cell_m**2] * 3]

    def _gaps(self, before: np.ndarray, after: np.ndarray, grid: Grid) -> np.ndarray:
        """Where the canopy crossed the height of gaps, without the slivers along crowns' rims."""
        codes = np.zeros(before.shape, np.uint8)
        for code, (high, low) in zip(
            GAP_CODES.values(), [(before, after), (after, before)], strict=True
        ):
            has_crossed = (high >= self.gap_height_m) & (low < self.gap_height_m)
            has_crossed &= high - low >= _LEAST_GAP_CHANGE_M
            codes[find_cover(grid, has_crossed, np.zeros(grid.shape), _GAP_WIDTH_M).gaps] = code
        return codes


def _have_tops_in(trees: DataFrame, grid: Grid) -> np.ndarray:
    return grid.holds(*grid.cells_at(trees["x"].to_numpy(), trees["y"].to_numpy()))


def _crowns_on(trees: DataFrame, outlines: np.ndarray, grid: Grid) -> Crowns:
    """Each crown has its top's cell at least."""
    labels = polygon_labels(outlines, grid)
    # A top lies on a corner of the working cells if they are halved, so it is nudged off it.
    rows, cols = grid.cells_at(trees["x"].to_numpy() + 1e-4, trees["y"].to_numpy() - 1e-4)
    held = np.flatnonzero(grid.holds(rows, cols))
    labels[rows[held], cols[held]] = held + 1
    return Crowns(Raster(labels, grid), Treetops(rows, cols))


def _later_trees(
    later: DataFrame, earlier: DataFrame, crowns: Crowns, before: np.ndarray
) -> DataFrame:
    """With the earlier canopy's height at each top, and the earlier crown that holds it."""
    labels, grid = crowns.labels.values, crowns.labels.grid
    later = later[_have_tops_in(later, grid)].drop(columns="geometry").reset_index(drop=True)
    tops = grid.cells_at(later["x"].to_numpy(), later["y"].to_numpy())
    nearest, distance_cells = (found[tops] for found in nearest_cells(labels > 0))
    crown = labels.ravel()[nearest] - 1
    offsets_m = earlier[["x", "y"]].reindex(crown).to_numpy() - later[["x", "y"]].to_numpy()
    canopy_m = dilate_octagon(before, round(_SAME_TOP_M / grid.cell_m))[tops]
    return later.assign(
        earlier_m=np.where(np.isnan(before[tops]), np.nan, canopy_m),
        crown=crown,
        is_in_crown=distance_cells * grid.cell_m <= _SAME_TOP_M,
        apart_m=np.hypot(*offsets_m.T),
    )


@dataclass(frozen=True)
class Changes:
    """The measurements of all tiles, and what was fitted to a sample of them."""

    before: DatedSurvey
    after: DatedSurvey
    tiles: TileStore
    years: float | None
    noise: float
    growth: GrowthModel

    @classmethod
    def fitted(
        cls, before: DatedSurvey, after: DatedSurvey, tiles: TileStore, years: float | None
    ) -> Self:
        earlier = sample_of(tiles, "earlier", before)
        noise = fates.fit_noise(earlier)
        correction_m = density_correction_m(*(s.facts["pulses_per_m2"] for s in (before, after)))
        standing = earlier[fates.statuses(earlier, noise) == "standing"]
        return cls(before, after, tiles, years, noise, GrowthModel.fitted(standing, correction_m))

    @property
    def has_health(self) -> bool:
        return "dead_probability" in self.before.columns & self.after.columns

    def batches(self) -> Iterator[DataFrame]:
        """The earlier trees in their own order, and then the new ones.

        `x` and `y` are in metres, and `geometry` is WKB in the units of the earlier survey's CRS.
        """
        last_id, to_m = self.before.last_tree_id, self.before.frame.metres_per_unit
        for trees in self.before.trees():
            last_id = np.max(trees["tree_id"].to_numpy(), initial=last_id)
            yield self._completed(self._earlier(trees))
        for trees in self.after.trees():
            later = self._measured("later", trees).fillna({"is_in_crown": False})
            later = later.astype({"is_in_crown": bool})
            new = trees[fates.are_new(later, self.before.facts["min_height_m"], self.years)]
            outlines = shapely.transform(self.after.outlines(new), lambda xy: xy / to_m)
            new = new.assign(geometry=shapely.to_wkb(outlines))
            yield self._completed(_as_new(new, last_id))
            last_id += len(new)

    def _measured(self, name: str, trees: DataFrame) -> DataFrame:
        """A row of the stored table for each tree, with NaN for one that was not measured."""
        places = trees[["x", "y"]]
        met = self.tiles.meeting(Bounds(*places.min(), *places.max()).padded(1))
        tables = (DataFrame(self.tiles.stores[place].array(name)) for place in met or [0])
        found = pd.concat(table[table["tree_id"].isin(trees["tree_id"])] for table in tables)
        return found.set_index("tree_id").reindex(trees["tree_id"]).set_axis(trees.index)

    def _earlier(self, trees: DataFrame) -> DataFrame:
        measured, height_m = self._measured("earlier", trees), trees["height_m"]
        status = np.where(height_m.isna(), "unknown", fates.statuses(measured, self.noise))
        is_standing, is_lost = status == "standing", status == "lost"
        remains = is_standing | (status == "damaged")
        growth_m, error_m = (values.where(is_standing) for values in self.growth.estimate(measured))
        # Where a tree was lost, this is the height of what fills its place.
        left_m = height_m * measured["core_kept"].where(remains, measured["kept"]).clip(upper=1)
        after_m = (height_m + growth_m).where(is_standing, left_m)
        after_kg = _biomass_kg(trees.assign(height_m=after_m.clip(lower=0)))
        dead = measured["dead_after"].where(remains)
        return trees.assign(
            status=status,
            after_tree_id=measured["after_tree_id"].where(remains),
            height_before_m=height_m,
            height_after_m=after_m,
            growth_m=growth_m,
            growth_error_m=error_m,
            top_rise_m=measured["top_rise_m"],
            crown_lost_pct=(100 * measured["gone"]).mask(is_lost, 100.0),
            biomass_before_kg=_biomass_kg(trees),
            biomass_after_kg=after_kg.mask(is_lost, 0.0),
            died_standing=(dead >= _DEAD_FROM)
            & (trees.get("dead_probability", np.nan) < _DEAD_FROM),
            dead_probability=dead,
        )

    def _completed(self, trees: DataFrame) -> DataFrame:
        trees["growth_m_per_year"] = trees["growth_m"] / (self.years or np.nan)
        trees["after_tree_id"] = trees["after_tree_id"].astype("Int64")
        unwanted = [] if self.has_health else ["died_standing"]
        unwanted += [] if "dead_probability" in self.after.columns else ["dead_probability"]
        return trees.drop(columns=unwanted, errors="ignore")


def sample_of(tiles: TileStore, name: str, survey: DatedSurvey) -> DataFrame:
    """Trees from all over the survey, whatever the tiles."""
    step = max(1, survey.layer.rows // _FITTED_TREES)
    tables = (DataFrame(store.array(name)) for store in tiles.stores)
    sample = pd.concat(table[table["tree_id"] % step == 0] for table in tables)
    return sample.sort_values("tree_id", ignore_index=True)


def _as_new(trees: DataFrame, last_id: int) -> DataFrame:
    blank = ["height_before_m", "growth_m", "growth_error_m", "top_rise_m", "crown_lost_pct"]
    return trees.assign(
        after_tree_id=trees["tree_id"],
        tree_id=last_id + 1 + np.arange(len(trees)),
        status="new",
        height_after_m=trees["height_m"],
        biomass_before_kg=0.0,
        biomass_after_kg=_biomass_kg(trees),
        died_standing=False,
        **dict.fromkeys(blank, np.nan),
    )


def _biomass_kg(trees: DataFrame) -> pd.Series:
    """By one equation at both dates, whatever a folder's own column of that name holds."""
    diameter_m = circle_diameter_m(trees["crown_area_m2"].to_numpy())
    return pd.Series(
        stem_metrics(trees["height_m"].to_numpy(), diameter_m)["biomass_kg"], trees.index
    )
