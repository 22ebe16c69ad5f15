"""A request made ready for the stages."""

from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any, Self

from canopy.coordinates.map_frame import map_frame
from canopy.core.errors import InputError
from canopy.files.locations import archive_of
from canopy.io.raster.access import RASTER_SUFFIXES
from canopy.mapping.idle_settings import warn_of_idle_settings
from canopy.mapping.inputs import Guidance, Sources, open_guidance, open_sources
from canopy.mapping.request import Request
from canopy.mapping.settings import Settings
from canopy.mapping.stages.clean_returns import READING_SHARES
from canopy.mapping.user_methods import class_name, code_digest, is_users_own
from canopy.survey.workspace import Identity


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
