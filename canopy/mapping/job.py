"""A request made ready for the stages."""

from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any, Self

from canopy.coordinates.map_frame import map_frame
from canopy.core.errors import InputError, warn
from canopy.core.options import flattened
from canopy.files.locations import archive_of
from canopy.io.raster.access import RASTER_SUFFIXES
from canopy.lidar.lidar_options import LidarOptions
from canopy.mapping.inputs import Guidance, Sources, open_guidance, open_sources
from canopy.mapping.request import Request
from canopy.mapping.settings import Settings, class_name, code_digest, is_users_own, load_settings
from canopy.mapping.stages.model_heights import READING_SHARES
from canopy.survey.workspace import Identity

_FLAGS = {"min_height_m": "--min-height", "z_unit": "--z-unit", "bands": "--bands"}
_FLAGS |= {"lidar.ground": "--ground", "pixel_size_m": "--pixel-size"}


def warn_of_idle_settings(request: Request, settings: Settings) -> None:
    has_heights, has_image = request.has["has_heights"], request.has["has_image"]
    has_chm = request.chm is not None or request.dsm is not None
    # By the start of a setting's name: whether it acts, and when it does not.
    conditions = {
        "min_height_m": (has_heights, "without heights"),
        "z_unit": (has_heights, "without heights"),
        "bands": (has_image, "without --image"),
        "pixel_size_m": (has_chm or has_image or request.dem is not None, "without a raster"),
        "nodata_is_ground": (request.chm is not None, "without --chm"),
        "lidar.": (request.points is not None, "without a point cloud"),
        "lidar.ground": (request.dem is None, "with --dem"),
    }
    plain = {"method": settings.method.name, "preset": settings.preset}
    usual = load_settings(None, plain, request.method, **request.has).survey.to_mapping()
    usual = flattened(usual | {"lidar": LidarOptions().to_mapping()})
    for name, value in flattened(settings.survey.to_mapping()).items():
        idle = (
            why for start, (acts, why) in conditions.items() if name.startswith(start) and not acts
        )
        if name == "lidar.max_file_offset_m" and has_chm:
            continue  # Overlapping rasters are held to it too.
        if value != usual[name] and (why := next(idle, None)):
            warn(f"{_FLAGS.get(name, name)} is {value}, but does nothing {why}.")


@dataclass(frozen=True)
class Job:
    """A request, with its inputs opened and its settings loaded."""

    request: Request
    sources: Sources
    guidance: Guidance
    settings: Settings

    @classmethod
    def open(cls, request: Request) -> Self:
        settings = request.load_settings()
        warn_of_idle_settings(request, settings)
        if settings.method.lidar and request.points is None:
            raise InputError(
                f"The method '{settings.method.name}' makes its own ground and CHM, so it needs a "
                "point cloud. For a CHM, give --method chen."
            )
        settings = settings.with_method(settings.method.pinned())
        sources = open_sources(request, settings.survey)
        guidance = open_guidance(request, sources.place)
        # A part of a very wide survey may lie where a unit has another length than at its centre.
        if (
            guidance.bounds
            and (near := map_frame(sources.frame, [guidance.bounds])) != sources.frame
        ):
            sources = sources.in_frame(near)
            guidance = open_guidance(request, sources.place)
        if request.training is not None:
            from canopy.mapping.trained_mask import with_trained_mask

            settings = with_trained_mask(settings, sources, Path(request.training))
        return cls(request, sources, guidance, settings)

    @property
    def inputs(self) -> dict[str, list[Path]]:
        return self.sources.paths | {name: [path] for name, path in self.request.files.items()}

    @property
    def input_paths(self) -> list[Path]:
        """Every file that was named, even those that could not be read."""
        return [*chain.from_iterable(self.inputs.values()), *self.sources.unreadable]

    @property
    def read_by_workers(self) -> list[Path]:
        """The rest travels with the tasks."""
        model = getattr(self.settings.method, "model", None)
        masks = (self.request.files.get(name) for name in ("mask", "exclude", "area"))
        named = [
            *chain.from_iterable(self.sources.paths.values()),
            *(m.absolute() for m in masks if m and m.suffix.lower() in RASTER_SUFFIXES),
            *([Path(model)] if model else []),
        ]
        return [archive_of(path) or path for path in named]

    @property
    def identity(self) -> Identity:
        return self.identity_with(self.settings.to_mapping())

    def identity_with(self, settings: dict[str, Any]) -> Identity:
        request = self.request
        asked: dict[str, Any] = {"bounds": self.guidance.bounds, "formats": request.export_formats}
        asked |= {"write_points": False} | request.switches  # Version 1 names it even when off.
        asked |= request.choices
        if is_users_own(method := self.settings.method):
            asked |= {"method's class": class_name(method), "method's code": code_digest(method)}
        asked |= {f"{name} file": str(path.resolve()) for name, path in request.files.items()}
        paths = chain.from_iterable(self.inputs.values())
        return Identity.of(settings | asked, paths, self.sources.unreadable)

    @property
    def shares(self) -> dict[str, float]:
        """The rough part of the run time that each stage takes."""
        lidar = READING_SHARES | {"heights": 4.0} if self.sources.points else {}
        measures = self.request.metrics or self.request.understorey
        points = {"assign": 0.5} if self.request.needs_whole_trees else {}
        points |= {"gather": 10.0} if measures and self.sources.points else {}
        points |= {"understorey": 5.0} if self.request.understorey else {}
        points |= {"measure": 3.0} if measures else {}
        points |= {"points": 20.0} if self.request.write_points else {}
        return lidar | {"sample": 0.5, "crowns": 4.0, "stitch": 0.5} | points | {"write": 2.0}
