"""An output folder: where it keeps each result, the columns of its trees, and `run.json`."""

import json
from pathlib import Path
from typing import Any, NamedTuple

from canopy import __version__
from canopy.core.errors import InputError
from canopy.files.atomic import flush_to_disk
from canopy.files.locations import local_path
from canopy.files.text import read_versioned

FORMAT_VERSION = 2
_READ_AGAIN = ("image", "area", "mask", "exclude")
RUN_RECORD = "run.json"
GEOPACKAGE = "trees.gpkg"
QUALITY_FILE = "quality.tif"
LAYERS = ("crowns", "treetops", "valley_crowns", "understorey")
# In each tiled layer. Readers of Parquet pass over names that start with an underscore.
PARTITION_LIST, PARTITION_LIST_VERSION = "_files.json", 1


def write_run(folder: Path, record: dict[str, Any], tiled: bool = False) -> None:
    """Version 2 adds tiled results. Other folders are still of version 1."""
    versions = {"format_version": 2 if tiled else 1, "canopy_version": __version__}
    text = json.dumps(versions | record, indent=2, ensure_ascii=False, allow_nan=False)
    (folder / RUN_RECORD).write_text(text + "\n", encoding="utf-8", errors="backslashreplace")
    flush_to_disk(folder / RUN_RECORD)


def read_run(folder: Path) -> dict[str, Any]:
    path = local_path(folder) / RUN_RECORD
    _refuse_unfinished(path.parent)
    if not path.is_file():
        raise InputError(
            f"{folder} has no {RUN_RECORD}. Give a folder written by `canopy crowns`, or if that "
            "was stopped, finish it with --resume."
        )
    return read_versioned(path, FORMAT_VERSION, if_damaged="Run `canopy crowns` again.")


def _refuse_unfinished(folder: Path) -> None:
    """Results change places with no record beside them, so a kill may leave a mix of two runs."""
    if not (folder / RUN_RECORD).exists():
        from canopy.survey.workspace import SWAP, WORK_FOLDER

        if (folder / WORK_FOLDER / SWAP).exists():
            raise InputError(
                f"{folder} holds a run that was stopped as it put its results in place. "
                "Run the same `canopy crowns` command with --resume, which takes a moment."
            )


def describe_quality(record: dict[str, Any]) -> str:
    """A run's verdict, with its reasons and remedy, in one line."""
    reasons = "; ".join(record["reasons"]) or "no sign speaks against it"
    return f"The map is {record['verdict']}: {reasons}. {record['remedy'] or ''}".strip()


def files_of(folder: Path, run: dict[str, Any]) -> list[Path]:
    """A run's results, and those of its inputs that later commands read again."""
    inputs = (Path(name) for role in _READ_AGAIN for name in run["inputs"].get(role, []))
    return [*(folder / name for name in (RUN_RECORD, *run.get("files", []))), *inputs]


def inputs_read(run: dict[str, Any], role: str) -> list[str]:
    """The files of one role, without those that the run skipped."""
    skipped = {gap["file"] for gap in run["gaps"]}
    return [name for name in run["inputs"].get(role, ()) if name not in skipped]


def given_settings(run: dict[str, Any], *names: str) -> list[Any]:
    """None for each that was left automatic."""
    return [None if (value := run["settings"].get(name)) == "auto" else value for name in names]


def image_shift_m(run: dict[str, Any]) -> tuple[float, float] | None:
    """How far east and north the run moved its image, if it did."""
    shift = run["chosen"].get("shift") or {}
    return (shift["east_m"], shift["north_m"]) if shift.get("applied") else None


def is_tiled(folder: Path) -> bool:
    _refuse_unfinished(folder)
    return (folder / "crowns.parquet").is_dir()


def raster_file(folder: Path, name: str) -> Path:
    return folder / f"{name}.{'vrt' if is_tiled(folder) else 'tif'}"


def trees_file(folder: Path, layer: str = "crowns") -> Path:
    return folder / (f"{layer}.parquet" if is_tiled(folder) else GEOPACKAGE)


def edit_stamp(path: Path) -> tuple[tuple[int, int], ...]:
    """Changes with a GeoPackage or a tiled layer. A GIS may have saved only to a side file."""
    files = sorted(path.iterdir()) if path.is_dir() else [path, path.with_name(f"{path.name}-wal")]
    facts = (file.stat() for file in files if file.exists())
    return tuple((each.st_size, each.st_mtime_ns) for each in facts if each.st_size)


def geopackage_stamp(path: Path) -> list[int] | None:
    """Its size, and SQLite's count of changes. Unlike a file's time, these survive a copy.

    None without the file, or while a GIS keeps edits in a side file, which the count leaves out.
    """
    if not path.is_file() or path.with_name(f"{path.name}-wal").exists():
        return None
    with path.open("rb") as file:
        return [path.stat().st_size, int.from_bytes(file.read(28)[24:])]


def holds_tiles(path: Path) -> bool:
    """Whether this is one layer of tiled results."""
    return path.suffix == ".parquet" and path.stem in LAYERS and path.is_dir()


def run_behind(path: Path) -> dict[str, Any] | None:
    """The record of the run that wrote these trees."""
    is_named_so = path.name == GEOPACKAGE or holds_tiles(path)
    if is_named_so:
        _refuse_unfinished(path.parent)
    return read_run(path.parent) if is_named_so and path.with_name(RUN_RECORD).is_file() else None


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
        "matched_tree_id",
        int,
        "",
        "Matched tree",
        "In `valley_crowns`: the `tree_id` of the crown that it overlaps most, or null",
        "matched_id",
    ),
    Column(
        "match_iou",
        float,
        "",
        "Match IoU",
        "In `valley_crowns`: the intersection over union with that crown, or 0",
    ),
    Column(
        "overlap_category",
        int,
        "",
        "Overlap category",
        "In `valley_crowns`: Leckie's category from 1 to 20, with `crowns` as the reference",
        "overlap",
    ),
    Column(
        "input_row",
        int,
        "",
        "Input row",
        "With `--treetops`: the row of the tree's point in your table, from 1",
    ),
    Column(
        "no_tree",
        bool,
        "",
        "No tree",
        "With `--treetops` or `--outlines`: nothing in the crown reaches `--min-height`, or it "
        "lies outside the data. Totals leave it out",
    ),
    Column(
        "source_file",
        str,
        "",
        "Source file",
        "With several files of heights, or else of imagery: the name of the one under the treetop",
        "source",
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
_HEALTH = (
    Column(
        "dead_probability",
        float,
        "",
        "Probability of being dead",
        "With `--health` and a colour image: how likely the tree is to be dead",
        "dead_prob",
    ),
    Column(
        "ndvi", float, "", "NDVI", "With `--health` and near infrared: of the crown's mean bands"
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
    Column("subclass", str, "", "Subclass", "From Leckie's classifier: the likeliest subclass"),
)
COLUMNS = {
    column.name: column for column in (*_ALWAYS, *_OF_METHODS, *_METRICS, *_HEALTH, *_SPECIES)
}


_BAND_LABELS = {"nir": "near infrared", "rededge": "red edge", "pan": "brightness"}
_BAND_LABELS |= {colour: colour for colour in ("blue", "green", "red")}
METRIC_COLUMNS = tuple(column.name for column in _METRICS)


def describe_column(name: str) -> Column:
    """Also of those that are named after a band or a species, and of the user's own."""
    kind, _, rest = name.partition("_")
    if name in COLUMNS:
        return COLUMNS[name]
    if kind == "mean" and rest in _BAND_LABELS:
        meaning = "The crown's mean in this band of the image, from about 0 to 1"
        return Column(name, float, "", f"Mean {_BAND_LABELS[rest]}", meaning)
    if kind == "probability" and rest:
        meaning = "The probability that the tree is of this species"
        return Column(name, float, "", f"Probability of {rest.replace('_', ' ')}", meaning)
    return Column(name, object, "", name, "")


def area_differs(stated_m2: Any, drawn_m2: Any, share: float) -> Any:
    """Also true where none is stated."""
    return ~(abs(stated_m2 - drawn_m2) <= share * drawn_m2)
