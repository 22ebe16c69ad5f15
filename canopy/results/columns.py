"""The columns of the layers of trees, for the exports, the report and the manual."""

from typing import NamedTuple


class Column(NamedTuple):
    """`short_name` stands in for a name that a Shapefile would cut short."""

    name: str
    type: type
    unit: str
    label: str
    meaning: str
    short_name: str | None = None

    @property
    def title(self) -> str:
        return f"{self.label} ({self.unit})" if self.unit else self.label


_ALWAYS = (
    Column(
        "tree_id", int, "", "Tree", "From 1, by treetop from north to south and then west to east"
    ),
    Column("x", float, "", "x", "The centre of the treetop's cell, in the CRS's unit"),
    Column("y", float, "", "y", "The centre of the treetop's cell, in the CRS's unit"),
    Column(
        "height_m",
        float,
        "m",
        "Height",
        "The highest cell of the unsmoothed CHM in the crown; on a slope, the CHM at the true top. "
        "Null without heights",
    ),
    Column(
        "ground_elevation",
        float,
        "",
        "Ground elevation",
        "The DEM at the treetop, in the input's vertical unit. Null without one",
        "ground_z",
    ),
    Column("crown_area_m2", float, "m²", "Crown area", "The outline's area", "area_m2"),
    Column(
        "crown_diameter_m",
        float,
        "m",
        "Crown diameter",
        "The diameter of a circle of that area",
        "diameter_m",
    ),
    Column(
        "on_edge",
        bool,
        "",
        "On the edge",
        "The crown touches the edge of the data, so it may be cut short",
    ),
)
_OF_METHODS = (
    Column(
        "score",
        float,
        "",
        "Score",
        "With a default method and no `--treetops`: the probability that the tree is real",
    ),
    Column(
        "tree_type",
        str,
        "",
        "Tree type",
        "With valley following: the size class that set how gaps were bridged",
    ),
    Column(
        "input_row",
        int,
        "",
        "Input row",
        "With `--treetops`: the row of the tree's point in your table, from 1",
    ),
    Column(
        "under_tree_id",
        int,
        "",
        "Under tree",
        "In the understorey: the taller crown above, or 0",
        "under_id",
    ),
)
_METRICS = (
    Column(
        "dbh_cm", float, "cm", "Stem diameter", "With `--metrics`: from height and crown diameter"
    ),
    Column("biomass_kg", float, "kg", "Biomass", "With `--metrics`: from stem diameter and height"),
    Column(
        "crown_base_m",
        float,
        "m",
        "Crown base",
        "With `--metrics` and points: the height at which the crown begins",
    ),
    Column(
        "crown_volume_m3",
        float,
        "m³",
        "Crown volume",
        "With `--metrics` and points: between the base and the upper surface",
        "volume_m3",
    ),
    Column(
        "point_count",
        int,
        "",
        "Returns",
        "With `--metrics` and points: the number of the tree's returns",
        "points",
    ),
    *(
        Column(
            f"height_p{percent}_m",
            float,
            "m",
            f"{percent}th height percentile",
            "With `--metrics`: of the tree's returns, or else of its cells",
        )
        for percent in (25, 50, 75, 95)
    ),
    Column(
        "mean_intensity",
        float,
        "",
        "Mean intensity",
        "With `--metrics` and points: of the tree's returns",
        "intensity",
    ),
)
_SPECIES = (
    Column("species", str, "", "Species", "From `canopy species predict`: the likeliest species"),
    Column(
        "species_probability",
        float,
        "",
        "Species probability",
        "From `canopy species predict`: the probability of that species",
    ),
)
COLUMNS = {column.name: column for column in (*_ALWAYS, *_OF_METHODS, *_METRICS, *_SPECIES)}
