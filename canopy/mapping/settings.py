"""Settings, and their layers: a flag beats the config file, which beats the preset."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import Field, dataclass, fields, replace
from pathlib import Path
from types import CodeType, FunctionType
from typing import TYPE_CHECKING, Any, get_args

from canopy.core.errors import InputError, suggest, warn
from canopy.core.method import Method, Needs, Scene
from canopy.core.options import Options, flattened, merged, option
from canopy.files.paths import PathLike
from canopy.files.text import read_toml
from canopy.lidar.crown_size import CrownSizeModel
from canopy.lidar.lidar_options import LidarOptions
from canopy.mapping.presets import (
    METHODS,
    PRESETS,
    PUBLISHED,
    default_method,
    method_class,
    missing_input,
)
from canopy.survey.workspace import digest

if TYPE_CHECKING:
    from canopy.detector.tree_cover import TreeCover

FORMAT_VERSION = 1
# Read by `load_settings` itself, since what they hold depends on the method.
_TABLES = ("version", "preset", "method", "crown_size", "valley")

_SAPLING_M = PRESETS["regeneration"]["min_height_m"]


@dataclass(frozen=True, kw_only=True)
class SurveyOptions(Options):
    """The settings that hold whatever the method."""

    resolution_m: float | None = option(None, "Cell size of the outputs.", low=0.01, high=30)
    min_height_m: float = option(2.0, "Anything lower is not a tree.", low=0, high=100)
    tile_size_m: float | None = option(None, "Side of a processing tile.", low=10, high=20_000)
    crs: str | None = option(None, "The inputs' true CRS, whatever their files say.")
    z_unit: str | None = option(None, "The unit of heights, whatever the files say.")
    bands: str | None = option(None, "The image's bands, as nir,red,green or red=58,nir=90.")
    pixel_size_m: float | None = option(
        None, "Pixel size of a raster with no georeference.", low=0.001, high=1000
    )
    nodata_is_ground: bool = option(False, "Read a CHM's nodata as bare ground.")
    align: bool = option(True, "Move the image onto the heights when a shift is well supported.")
    correct_slope: bool = option(True, "Move treetops back that a slope has pushed downhill.")
    as_published: bool = option(False, "Start from the method's paper, and use no network.")
    lidar: LidarOptions = option(LidarOptions(), "From points to DEM and CHM.")


@dataclass(frozen=True)
class Settings:
    """`valley` draws the valley crowns that come alongside when there is an image."""

    survey: SurveyOptions
    method: Method
    valley: Method | None
    preset: str | None

    def with_method(self, method: Method) -> "Settings":
        valley = method if self.valley is self.method else self.valley
        return replace(self, method=method, valley=valley)

    def tree_cover(self, samples: Sequence[Scene]) -> "TreeCover":
        """For the automatic mask: the run's own network, or the small one at the preset's scale."""
        from canopy.detector.tree_cover import TreeCover

        optical = PRESETS[self.preset]["methods"]["optical"] if self.preset else {}
        return TreeCover.fitted(self.method, samples, optical.get("scale_m"))

    def to_mapping(self) -> dict[str, Any]:
        """Every setting, in the shape of a config file."""
        tables = {"method": describe_method(self.method)}
        if self.valley is not None:
            tables["valley"] = self.valley.to_mapping()
        preset = {"preset": self.preset} if self.preset else {}
        return {"version": FORMAT_VERSION, **preset, **self.survey.to_mapping(), **tables}


def describe_method(method: Method) -> dict[str, Any]:
    return {"name": method.name, **method.to_mapping()}


def load_settings(
    config: PathLike | None,
    changes: Mapping[str, Any],
    given: object = None,
    *,
    has_heights: bool,
    has_image: bool,
) -> Settings:
    """Lay a preset, the paper's settings, a config file and `changes` over the defaults.

    `changes` has the shape of that file.
    If a method is `given` as an object, its name stands for it, so that a user's own class runs.
    """

    def named(name: str) -> Method:
        return given if isinstance(given, Method) and given.name == name else method_class(name)()

    layers: list[tuple[PathLike | None, dict[str, Any]]] = [(None, _spelt_out(changes))]
    if config is not None:
        layers.insert(0, (config, _read_config(Path(config))))
    method_name = default_method(has_heights, has_image)
    preset, as_published = None, False
    for source, layer in layers:
        with _naming(source):
            if (name := layer["method"].get("name")) is not None:
                default = default_method(has_heights, has_image)
                method_name = default if name == "auto" else named(str(name)).name
            preset = _known_preset(layer.get("preset", preset))
            as_published = SurveyOptions(
                as_published=layer.get("as_published", as_published)
            ).as_published
    method = named(method_name)
    if missing := missing_input(type(method), has_heights, has_image):
        raise InputError(f"The method '{method_name}' needs {missing}. Give it, or another method.")

    valley = method_class("valley")() if has_image and not as_published else None
    settings = Settings(SurveyOptions().updated({"lidar": method.lidar}), method, valley, preset)
    if preset is not None:
        settings = _changed(settings, _preset_layer(preset, settings.method))
    if as_published:
        settings = _changed(settings, _published_layer(method, preset))
    for source, layer in layers:
        with _naming(source):
            settings = _changed(settings, layer)
        if as_published and "valley" in layer and method_name != "valley":
            warn("The valley settings do nothing: --as-published leaves out the valley crowns.")
    if preset is not None and not any("scale_m" in layer["method"] for _, layer in layers):
        settings = settings.with_method(settings.method._at_own_scale())
    if method_name != "valley":
        return settings
    method = settings.method
    if method.to_mapping()["pixel_m"] == "auto":
        method = method.updated({"pixel_m": settings.survey.resolution_m})
    return replace(settings, method=method, valley=method)


def _read_config(path: Path) -> dict[str, Any]:
    table = read_toml(path)
    with _naming(path):
        if table.get("version", FORMAT_VERSION) not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"its version is {table['version']!r}, and this Canopy reads whole numbers up to "
                f"{FORMAT_VERSION}. Upgrade Canopy, or correct it."
            )
        return _spelt_out(table)


def _spelt_out(layer: Mapping[str, Any]) -> dict[str, Any]:
    """Check the layer's names, and read `method = "chen"` as a table with that name."""
    valid = [*_TABLES, *(spec.name for spec in fields(SurveyOptions))]
    for name, value in layer.items():
        if name not in valid:
            raise InputError(f"There is no setting '{name}'. {suggest(name, valid)}")
        if name in ("crown_size", "valley") and not isinstance(value, Mapping):
            raise InputError(f"{name} is {value!r}. Give a table of settings, as [{name}].")
    method = layer.get("method", {})
    return {**layer, "method": dict(method) if isinstance(method, Mapping) else {"name": method}}


def _known_preset(name: object) -> str | None:
    if name is not None and str(name) not in PRESETS:
        raise InputError(f"There is no preset '{name}'. {suggest(str(name), PRESETS)}")
    return None if name is None else str(name)


def _preset_layer(name: str, method: Method) -> dict[str, Any]:
    layer = dict(PRESETS[name])
    by_method = layer.pop("methods", {}) | PUBLISHED[name]
    table = dict(by_method.get(method.name, {}))
    if "min_height_m" in table:
        layer["min_height_m"] = table.pop("min_height_m")
    return layer | {"method": table, "valley": by_method["valley"]}


def _published_layer(method: Method, preset: str | None) -> dict[str, Any]:
    if not method.published:
        with_papers = (name for name in METHODS if method_class(name).published)
        raise InputError(
            f"The method '{method.name}' follows no paper, so --as-published cannot apply. Leave "
            f"it out, or give --method with one of {', '.join(with_papers)}."
        )
    layer = merged({"method": {}, "align": False, "correct_slope": False}, method.published)
    if preset is not None:
        own = flattened(_preset_layer(preset, method)["method"]).keys()
        if replaced := sorted(own & flattened(layer["method"]).keys()):
            warn(f"--as-published takes {', '.join(replaced)} from the paper, not from the preset.")
    return layer


def _changed(settings: Settings, layer: Mapping[str, Any]) -> Settings:
    method, valley = settings.method, settings.valley
    table = dict(layer["method"])
    if (name := table.pop("name", "auto")) not in ("auto", method.name):
        if table:
            warn(f"The settings for the method '{name}' are not used by '{method.name}'.")
        table = {}
    if "model" in table and not hasattr(method, "model"):
        raise InputError(
            f"The method '{method.name}' has no network, so it cannot use a model. "
            "Leave out --model, or --method."
        )
    if "fast" in table and not hasattr(method, "fast"):
        raise InputError(
            f"The method '{method.name}' has no network, so --fast cannot shorten it. "
            "Leave out --fast, or --method."
        )
    if "crown_size" in layer:
        CrownSizeModel().updated(layer["crown_size"])  # Checked even where it is not used.
        if hasattr(method, "crown_size"):
            table = merged({"crown_size": layer["crown_size"]}, table)
    if method.name == "valley":
        table = merged(layer.get("valley", {}), table)
    elif valley is not None:
        valley = valley.updated(layer.get("valley", {}))
    survey = settings.survey.updated({k: v for k, v in layer.items() if k not in _TABLES})
    return Settings(survey, method.updated(table), valley, settings.preset)


@contextmanager
def _naming(source: PathLike | None) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if source is None:
            raise
        raise InputError(f"{source}: {error}") from None


def warn_if_growth_too_low(highest_m: float, min_height_m: float) -> None:
    if _SAPLING_M <= highest_m < min_height_m:
        warn(
            f"The tallest growth sampled is {highest_m:.1f} m, under the --min-height of "
            f"{min_height_m:g} m, so few trees or none are mapped. For saplings, pass "
            "--preset regeneration."
        )


def is_users_own(method: Method) -> bool:
    return not _is_canopys(type(method))


def class_name(method: Method) -> str:
    return f"{type(method).__module__}.{type(method).__qualname__}"


def check_method(method: Method) -> None:
    kind = type(method)
    name, needs = getattr(kind, "name", None), getattr(kind, "needs", None)
    if not isinstance(name, str) or name in ("", "auto") or needs not in get_args(Needs):
        raise InputError(
            f"The method {kind.__name__} lacks a name, or what it needs. In the class, set name, "
            f"and set needs to one of {', '.join(get_args(Needs))}."
        )
    if any(isinstance(getattr(kind, member, None), Field) for member in dir(kind)):
        raise InputError(
            f"The method {kind.__name__} has an option, but is no dataclass. Put "
            "@dataclasses.dataclass(frozen=True, kw_only=True) above the class."
        )
    try:
        json.dumps(method.to_mapping(), allow_nan=False)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The method {kind.__name__} has a field that run.json cannot record ({error}). "
            "Use numbers, text, true or false, or tuples of them."
        ) from error


def code_digest(method: Method) -> str:
    """Changes with the functions of the user's classes, though not with others that they call."""
    members = (
        member
        for kind in type(method).__mro__
        if not _is_canopys(kind)
        for name, member in sorted(vars(kind).items())
        if not name.startswith("__")
    )
    return digest([_as_plain(each.__code__) for each in members if isinstance(each, FunctionType)])


def _is_canopys(kind: type) -> bool:
    return kind.__module__.partition(".")[0] == "canopy"


def _as_plain(value: Any) -> Any:
    """Compiled code without its file and lines. A notebook's classes have no source to read."""
    if isinstance(value, CodeType):
        return [value.co_code.hex(), value.co_names, [*map(_as_plain, value.co_consts)]]
    return sorted(map(repr, value)) if isinstance(value, frozenset) else repr(value)
