"""What a run was asked, as one frozen object that `crowns`, `info` and `calibrate` share.

A new input or flag is one field here, with a keyword and a command-line option of the same name.
How the field is declared says what follows from it.
"""

import glob
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from canopy.coordinates import metres_per
from canopy.core.errors import InputError, suggest, warn
from canopy.core.method import Method
from canopy.core.options import merged, nested
from canopy.files.locations import local_path
from canopy.files.paths import PathLike
from canopy.io.points import PointInput
from canopy.lidar.crown_size import CrownSizeModel, fit_crown_size
from canopy.mapping.settings import Settings, check_method, describe_method, load_settings
from canopy.survey.staged_run import Progress

if TYPE_CHECKING:
    from distributed import Client

Paths = PathLike | Iterable[PathLike]

_FORMATS = {"gpkg": "gpkg", "parquet": "parquet", "shp": "shp", "geojson": "geojson", "csv": "csv"}
_FORMATS |= {"geopackage": "gpkg", "geoparquet": "parquet", "shapefile": "shp"}
_FOR_FINDING = ["treetops", "method", "model", "fast", "training", "crown_sizes"]
_FOR_FINDING += ["as_published", "write_steps"]
_SIZE_TABLE_HEIGHTS = ("height", "tree_height", "ht", "h")
_SIZE_TABLE_DIAMETERS = ("crown_diameter", "crown_width", "cd")


def source() -> Any:
    """Files, folders or globs of survey data, which workers read. `Sources` opens them."""
    return field(default=None, metadata={"role": "source"})


def file() -> Any:
    """One more input file. It is recorded, never replaced, and must be unchanged to resume."""
    return field(default=None, metadata={"role": "file"})


def setting(name: str) -> Any:
    """Short for `--set NAME=VALUE`."""
    return field(default=None, metadata={"role": "setting", "name": name})


def switch() -> Any:
    """A flag that changes what is written, and so must be unchanged to resume."""
    return field(default=False, metadata={"role": "switch"})


def choice() -> Any:
    """Holds for these inputs alone, so it is no setting. It must be unchanged to resume."""
    return field(default=None, metadata={"role": "choice"})


class Refresh(NamedTuple):
    """The `outlines` are a result's own. No ID up to `last_id` is free, and the `stale` columns
    cannot be measured again. New layers go into a copy of any `geopackage`.
    """

    last_id: int
    stale: tuple[str, ...]
    geopackage: Path | None


@dataclass(frozen=True, kw_only=True, eq=False)
class Request:
    """The arguments of `map_trees`, as they were given. Nothing is opened yet."""

    points: PointInput | None = source()
    chm: Paths | None = source()
    dsm: Paths | None = source()
    dem: Paths | None = source()
    image: Paths | None = source()

    mask: PathLike | None = file()
    exclude: PathLike | None = file()
    area: PathLike | None = file()
    treetops: PathLike | None = file()
    outlines: PathLike | None = file()
    config: PathLike | None = file()
    crown_sizes: PathLike | None = file()
    training: PathLike | None = file()
    model: PathLike | None = file()

    method: str | Method | None = None
    settings: Mapping[str, Any] | None = None
    fast: bool = False
    as_published: bool = False
    preset: str | None = setting("preset")
    resolution_m: float | None = setting("resolution_m")
    min_height_m: float | None = setting("min_height_m")
    ground: str | None = setting("lidar.ground")
    bands: str | None = setting("bands")
    crs: str | None = setting("crs")
    z_unit: str | None = setting("z_unit")
    pixel_size_m: float | None = setting("pixel_size_m")
    tile_size_m: float | None = setting("tile_size_m")

    dem_z_unit: str | None = choice()
    to_crs: str | None = choice()

    bounds: Sequence[float] | None = None
    formats: str | Sequence[str] = ()
    tiled: bool = switch()
    write_points: bool = switch()
    write_steps: bool = switch()
    understorey: bool = switch()
    metrics: bool = switch()
    spectra: bool = switch()
    health: bool = switch()

    workers: int | None = None
    scheduler: "str | Client | None" = None
    resume: bool = False
    overwrite: bool = False
    skip_bad: bool = False
    progress: Progress | None = None
    refresh: Refresh | None = None

    def __post_init__(self) -> None:
        if isinstance(self.method, Method):
            check_method(self.method)
        elif isinstance(self.method, type):
            name = self.method.__name__
            raise InputError(f"method is the class {name}. Give an instance, as in {name}().")
        for name, value in (self._given("source") | self._given("file")).items():
            for item in value if isinstance(value, list | tuple) else [value]:
                if name != "points" and not _may_name_files(item):
                    raise InputError(
                        f"{name} cannot be a {type(item).__name__} here. Give a file, or see which "
                        "objects each function takes in the manual's page on Python."
                    )
        for value in self._given("file").values():
            if isinstance(value, str | os.PathLike):
                local_path(value)

    @property
    def has(self) -> dict[str, bool]:
        has_heights = any(heights is not None for heights in (self.points, self.chm, self.dsm))
        return {"has_heights": has_heights, "has_image": self.image is not None}

    @property
    def needs_whole_trees(self) -> bool:
        """Whether anything is asked of the canopy outside the crowns' outlines."""
        return self.write_points or self.understorey or self.metrics

    @property
    def files(self) -> dict[str, Path]:
        return {name: Path(path) for name, path in self._given("file").items()}

    @property
    def switches(self) -> dict[str, bool]:
        """Only those that are on, so that a run from before a switch existed still resumes."""
        return {name: True for name, is_on in self._given("switch").items() if is_on}

    @property
    def flags(self) -> set[str]:
        """The names of the switches that are on, and of the further files that are given."""
        return {*self.switches, *self.files}

    @property
    def choices(self) -> dict[str, str]:
        return {name: str(value) for name, value in self._given("choice").items()}

    @property
    def export_formats(self) -> tuple[str, ...]:
        """The suffix of each format that is asked for besides the one that is always written."""
        listed = self.formats if isinstance(self.formats, str) else ",".join(self.formats)
        names = [name.strip().lower() for name in listed.split(",") if name.strip()]
        for name in names:
            if name not in _FORMATS:
                raise InputError(f"There is no format '{name}'. {suggest(name, _FORMATS)}")
        return tuple(
            sorted({_FORMATS[name] for name in names} - {"parquet" if self.tiled else "gpkg"})
        )

    @property
    def changes(self) -> dict[str, Any]:
        """`settings` under the flags that stand for settings, in the shape of a config file."""
        method = self.method
        table = describe_method(method) if isinstance(method, Method) else {"name": method}
        if isinstance(method, Method) and (self.preset is not None or self.as_published):
            table = {name: table[name] for name in ("name", *method._given)}
        changes = merged(self.settings or {}, {"method": table})
        if self.model is not None:
            given = {"model": os.fspath(self.model), "model_sha256": "auto"}
            changes = merged(changes, {"method": given})
        if self.as_published:
            changes["as_published"] = True
        if self.fast:
            changes = merged(changes, {"method": {"fast": True}})
        for spec in fields(self):
            if spec.metadata.get("role") == "setting":
                changes = merged(changes, nested(spec.metadata["name"], getattr(self, spec.name)))
        # A CRS may also come as a number or as pyproj's object.
        return changes if self.crs is None else changes | {"crs": str(self.crs)}

    def load_settings(self) -> Settings:
        if self.crown_sizes is None:
            return load_settings(self.config, self.changes, self.method, **self.has)
        sizes = {"crown_size": read_crown_size(self.crown_sizes).to_mapping()}
        settings = load_settings(self.config, merged(self.changes, sizes), self.method, **self.has)
        if not hasattr(method := settings.method, "crown_size"):
            warn(f"{self.crown_sizes} is not used by '{method.name}'. --method chen uses it.")
        return settings

    def require_mappable(self) -> None:
        """Refuse inputs and flags that do not go together."""
        if not any(self.has.values()):
            raise InputError(
                "There is nothing to map. Give a point cloud, --chm, --dsm or --image."
            )
        sources = {"a point cloud": self.points, "--chm": self.chm, "--dsm": self.dsm}
        if len(both := [name for name, source in sources.items() if source is not None]) > 1:
            raise InputError(f"Both {both[0]} and {both[1]} give heights. Give one of them.")
        self.require_terrain_fits()
        for flag, is_on in ("write-points", self.write_points), ("understorey", self.understorey):
            if is_on and self.points is None:
                raise InputError(f"--{flag} needs a point cloud. Give one, or leave the flag out.")
        if self.metrics and not self.has["has_heights"]:
            raise InputError("--metrics needs heights. Give a point cloud or --chm too.")
        for flag, is_on in ("spectra", self.spectra), ("health", self.health):
            if is_on and self.image is None:
                raise InputError(f"--{flag} needs an image. Give --image, or leave the flag out.")
        for name in _FOR_FINDING if self.outlines is not None else ():
            if getattr(self, name) not in (None, False, "auto"):
                raise InputError(
                    f"--{name.replace('_', '-')} is for finding crowns, and --outlines gives them. "
                    "Leave one of the two out."
                )

    def require_terrain_fits(self) -> None:
        if self.dsm is not None and self.dem is None:
            raise InputError("--dsm holds elevations, not heights. Give its terrain with --dem.")
        if self.dem is not None and self.points is None and self.dsm is None:
            raise InputError(
                "--dem needs elevations to be taken from. Give a point cloud, or --dsm. "
                "A CHM is above the ground already."
            )
        if self.dem is None and self.dem_z_unit is not None:
            raise InputError("--dem-z-unit needs --dem. Give it, or leave the flag out.")
        if self.dem_z_unit is not None:
            metres_per(self.dem_z_unit, "--dem-z-unit")
        if self.dem is not None and self.ground not in (None, "auto"):
            raise InputError(f"Both --dem and --ground {self.ground} give the terrain. Give one.")

    def anchored(self) -> Self:
        """With sources by absolute names, for workers that were started in another folder."""
        return replace(self, **{k: _absolute(names) for k, names in self._given("source").items()})

    def _given(self, role: str) -> dict[str, Any]:
        names = (spec.name for spec in fields(self) if spec.metadata.get("role") == role)
        return {name: value for name in names if (value := getattr(self, name)) is not None}


def read_crown_size(path: PathLike) -> CrownSizeModel:
    """Fit the model to a CSV with a height and a crown diameter for each tree."""
    from canopy.mapping.user_trees import sizes_in  # These import pandas, which is slow.
    from canopy.tables import read_table

    path = Path(path)
    table, sizes_m = read_table(path), []
    for names in (_SIZE_TABLE_HEIGHTS, _SIZE_TABLE_DIAMETERS):
        if (column := sizes_in(table, names, path)) is None:
            raise InputError(
                f"{path} has no column named {names[0]}_m, only "
                f"{', '.join(map(str, table.columns[:12]))}. Name the right one so, or "
                f"{names[0]}_ft if it is in feet."
            )
        sizes_m.append(column)
    try:
        return fit_crown_size(*sizes_m)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _may_name_files(value: object) -> bool:
    """Grids and tables are iterable too."""
    return isinstance(value, os.PathLike | Iterable) and getattr(value, "ndim", 1) == 1


def _absolute(names: Any) -> Any:
    if isinstance(names, str | os.PathLike):
        if "://" in os.fspath(names):
            return names
        is_glob = glob.has_magic(os.fspath(names)) and not Path(names).exists()
        return Path(glob.escape(str(Path.cwd())) if is_glob else Path.cwd(), names)
    is_list = isinstance(names, Iterable) and not isinstance(names, np.ndarray)
    return [_absolute(name) for name in names] if is_list else names
