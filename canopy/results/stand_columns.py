"""The columns of a table of stands: what each is called and means, and which names a stand."""

from pandas import DataFrame
from pandas.api.types import infer_dtype

from canopy.results.folder import Column
from canopy.tables import find_column

_NAME_COLUMNS = ("stand_name", "name", "stand", "plot", "paddock", "compartment")
_NUMBER_COLUMNS = ("stand_id_input", "stand_id", "id")
_NUMBER_ENDINGS = ("_id", "_no", "_nr", "_number")

_STANDS = (
    Column("area_ha", float, "ha", "Area", "The whole stand"),
    Column("surveyed_ha", float, "ha", "Surveyed", "The mapped part, which all rates are for"),
    Column("trees", int, "", "Trees", "The mapped trees whose top is in the stand"),
    Column(
        "understorey_trees",
        int,
        "",
        "Of them understorey",
        "Trees under or between the crowns. The other figures include them",
    ),
    Column("stems_per_ha", int, "", "Trees/ha", "The trees on each surveyed hectare"),
    Column("dead_trees", int, "", "Dead trees", "Crowns that are more likely dead than alive"),
    Column("dead_trees_per_ha", int, "", "Dead/ha", "The dead trees on each surveyed hectare"),
    Column("closure_pct", int, "%", "Closure", "The share of the land that is under canopy"),
    Column("gaps_pct", int, "%", "Gaps", "The share of the land that is in wide openings"),
    Column("mean_crown_diameter_m", float, "m", "Mean crown diameter", "Of all mapped trees"),
    Column("mean_height_m", float, "m", "Mean height", "Of all mapped trees"),
    Column("top_height_m", float, "m", "Top height", "The mean of the 100 tallest trees a hectare"),
    Column("max_height_m", float, "m", "Tallest tree", "The greatest height in the stand"),
    Column("mean_dbh_cm", float, "cm", "Mean stem diameter", "At breast height, from an equation"),
    Column(
        "basal_area_m2_per_ha",
        float,
        "m²/ha",
        "Basal area",
        "The cross-section of the stems at breast height, from an equation",
    ),
    Column("biomass_t", float, "t", "Total biomass", "Of the whole stand, from an equation"),
    Column("biomass_t_per_ha", float, "t/ha", "Biomass", "The trees' mass, from an equation"),
    Column("shaded_trees", int, "", "Shaded trees", "Too dark for their species to be told"),
    Column("unhealthy_trees", int, "", "Unhealthy trees", "Left out of the shares of species"),
    Column("leading_species", str, "", "Leading species", "The species with most trees"),
)
STAND_COLUMNS = {column.name: column for column in _STANDS}
# The start of each species' column, and what it is a share of.
_SHARES = {"pct_": "trees", "crown_area_pct_": "crown area", "basal_area_pct_": "basal area"}


def stand_column(name: str) -> Column:
    for prefix, whole in _SHARES.items():
        if name.startswith(prefix):
            return Column(name, int, f"% of {whole}", name[len(prefix) :].replace("_", " "), "")
    return STAND_COLUMNS.get(name, Column(name, float, "", name, ""))


def name_column(own: DataFrame) -> str | None:
    """Of the user's columns, one headed as names are, or of unique text, or headed as numbers."""
    texts = (name for name in own if infer_dtype(own[name]) == "string" and own[name].is_unique)
    column = find_column(own.columns, _NAME_COLUMNS) or next(texts, None)
    numbers = (
        name for name in own if str(name).lower().endswith(_NUMBER_ENDINGS) and own[name].is_unique
    )
    return column or find_column(own.columns, _NUMBER_COLUMNS) or next(numbers, None)
