"""The look that the manual's pictures share: rows of small maps of the same land."""

import io
from pathlib import Path

import numpy as np
import rasterio
from geopandas import GeoDataFrame
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from PIL import Image
from rasterio.plot import plotting_extent

from canopy.drawing import HEIGHT_COLOURS

FOLDER = Path(__file__).resolve().parents[2] / "docs" / "pictures"
HEIGHTS = LinearSegmentedColormap.from_list("height", np.divide(HEIGHT_COLOURS, 255))
Window = tuple[float, float, float]  # west, south and side


def maps(window: Window, *rows: list[str]) -> tuple[Figure, np.ndarray]:
    """A panel for each title, and a scale bar in the first."""
    west, south, side = window
    columns = len(rows[0])
    panel = min(3, 10 / columns)
    figure = Figure(figsize=(columns * panel, len(rows) * (panel + 0.7)), layout="compressed")
    axes = figure.subplots(len(rows), columns, squeeze=False).ravel()
    for ax, title in zip(axes, [title for row in rows for title in row], strict=True):
        ax.set(xlim=(west, west + side), ylim=(south, south + side), xticks=[], yticks=[])
        ax.set(aspect="equal", autoscale_on=False)
        ax.set_title(title, fontsize=11)
    bar_m = 10 if side < 80 else 20
    style = {"transform": axes[0].transAxes, "zorder": 9}
    axes[0].fill([0, *[bar_m / side + 0.27] * 2, 0], [0, 0, 0.09, 0.09], "white", **style)
    axes[0].plot([0.03, 0.03 + bar_m / side], [0.045, 0.045], "k", linewidth=3, **style)
    axes[0].text(0.07 + bar_m / side, 0.04, f"{bar_m} m", va="center", fontsize=9, **style)
    return figure, axes


def raster(ax: Axes, path: Path, colours: object = "gray", key: str = "", **style: object) -> None:
    """Draw an image, or one band with `key` as the label of its colour bar."""
    with rasterio.open(path) as file:
        values, extent = file.read(masked=True), plotting_extent(file)
    # The simulated image is dark, so colours are shown brighter.
    pixels = values[0] if len(values) == 1 else np.moveaxis(values / 170, 0, -1).clip(0, 1)
    drawn = ax.imshow(pixels, colours, extent=extent, interpolation="nearest", **style)
    if key:
        bar = ax.inset_axes((0.1, -0.07, 0.8, 0.04))
        ax.figure.colorbar(drawn, bar, orientation="horizontal", label=key)


def outlines(ax: Axes, crowns: GeoDataFrame, colour: str = "white") -> None:
    crowns.boundary.plot(ax=ax, color=colour, linewidth=0.9)
    ax.set(xlabel="", ylabel="")


def tops(ax: Axes, trees: GeoDataFrame, colour: str = "red") -> None:
    ax.scatter(trees["x"], trees["y"], 14, colour, edgecolors="black", linewidths=0.4, zorder=3)


def markers(ax: Axes, path: Path, colour: str = "red") -> None:
    with rasterio.open(path) as file:
        x, y = file.xy(*np.nonzero(file.read(1) == 1))
    tops(ax, {"x": x, "y": y}, colour)


def classes(ax: Axes, crowns: GeoDataFrame, column: str, colours: dict[object, str]) -> None:
    crowns.plot(ax=ax, color=crowns[column].map(colours), edgecolor="white", linewidth=0.5)
    ax.set(xlabel="", ylabel="")
    keys = [Patch(color=colour, label=name) for name, colour in colours.items()]
    ax.legend(handles=keys, loc="lower right", fontsize=8, framealpha=1, handlelength=1)


def save(name: str, picture: Figure | Path, width_px: int = 1250) -> None:
    """Write a PNG with a palette, which takes a third of the room."""
    source = picture
    if isinstance(picture, Figure):
        picture.savefig(source := io.BytesIO(), dpi=120, bbox_inches="tight")
    with Image.open(source) as opened:
        image = opened.convert("RGB")
    image.thumbnail((width_px, 2 * width_px))
    small = image.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    small.save(FOLDER / f"{name}.png", optimize=True)
