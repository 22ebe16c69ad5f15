"""Pictures of results: the quicklook, the side view, the map of hits, plots and curves."""

import colorsys
import math
import zlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import shapely
from PIL import Image as Pillow
from PIL import ImageDraw, ImageFont

from canopy.core.grid import Bounds, Grid
from canopy.core.method import Curve
from canopy.core.raster import Image, Raster
from canopy.files.atomic import atomic_write
from canopy.files.paths import PathLike

if TYPE_CHECKING:
    from geopandas import GeoDataFrame
    from matplotlib.axes import Axes
    from matplotlib.image import AxesImage

NO_DATA_COLOUR = (232, 232, 228)
# From bare ground to the tallest trees.
HEIGHT_COLOURS = ((22, 26, 48), (36, 78, 108), (38, 136, 122), (120, 190, 98), (246, 240, 160))
NO_DATA_INDEX = 64
_SAMPLED_CELLS = 60_000
_COMPOSITES = (("red", "green", "blue"), ("nir", "red", "green"))

_LEAST_SIDE, _MOST_SIDE, _LEAST_WIDTH = 900, 2600, 640
_PAPER, _INK = (255, 255, 255), (30, 36, 40)
_ON_GREEN, _ON_RED = (255, 40, 255), (0, 255, 255)
# A CHM is drawn with a palette, which is a third of the bytes to compress: the heights, then these.
_PAPER_INDEX, _INK_INDEX = NO_DATA_INDEX + 1, NO_DATA_INDEX + 2

Colour = int | tuple[int, int, int]
# What to draw behind a rectangle, with at most about so many cells a side.
BackdropReader = Callable[[Bounds, int], Raster | Image | None]

NAME = "side_view.png"
_WIDTH, _MOST_HEIGHT, _MARGIN, _EM = 1400, 700, 60, 16
_RULE, _NO_TREE = (225, 225, 225), (170, 170, 170)
_GOLDEN_TURN = 0.618034

_MOST_MARKED_TOPS = 5000

MOST_PANELS = 48
_CELLS_ACROSS = 2000
# Blue, yellow and red differ in lightness too, for colour-blind readers and on grey backdrops.
_STYLES = {
    "found": ("#29b6ff", "solid", "Found"),
    "hit": ("#ffffff", "dotted", "Its mapped tree"),
    "missed": ("#ffe119", "solid", "Missed"),
    "false": ("#ff2d55", "dashed", "False tree"),
}
_DARK = "#30343a"


class Panel(NamedTuple):
    """One plot of a quicklook. `labels` is on the backdrop's grid."""

    name: str
    backdrop: Raster | Image
    labels: Raster


def top_height_m(heights: np.ndarray) -> float:
    """A round height for the end of the colour ramp."""
    sample = _sample(heights)
    return round_top_m(float(np.percentile(sample, 99.5)) if sample.size else 0.0)


def value_range(values: np.ndarray) -> tuple[float, float]:
    """The two ends of a colour ramp that shows every value."""
    low, high = (float(np.nan_to_num(end.reduce(values, None))) for end in (np.fmin, np.fmax))
    return low, high if high > low else low + 1


def round_top_m(height_m: float) -> float:
    return 5.0 * max(1, math.ceil(height_m / 5))


def height_palette() -> np.ndarray:
    """The ramp's colours from low to high, then that of no data."""
    stops = np.linspace(0, NO_DATA_INDEX - 1, len(HEIGHT_COLOURS))
    levels = np.arange(NO_DATA_INDEX)
    ramp = [np.interp(levels, stops, channel) for channel in np.transpose(HEIGHT_COLOURS)]
    return np.vstack([np.column_stack(ramp).round(), NO_DATA_COLOUR]).astype(np.uint8)


def height_indices(chm: Raster, top_m: float) -> np.ndarray:
    """Each cell's place in `height_palette`."""
    indices, per_m = np.empty(chm.values.shape, np.uint8), np.float32(NO_DATA_INDEX / top_m)
    for row, heights_m in zip(indices, chm.values, strict=True):  # spares a copy of them all
        row[:] = np.fmin((heights_m * per_m).clip(0, NO_DATA_INDEX - 1), NO_DATA_INDEX)
    return indices


def image_colours(image: Image) -> np.ndarray:
    """(row, column, RGB) in true colour, else colour infrared, else grey, evenly stretched."""
    names = next((trio for trio in _COMPOSITES if set(trio) <= set(image.names)), None)
    bands = [image.band(name) for name in names] if names else [image.values.mean(axis=0)] * 3
    sample = np.concatenate([_sample(band) for band in bands])
    low, high = np.percentile(sample, [0.5, 99.5]).tolist() if sample.size else (0.0, 1.0)
    colours = np.empty((*image.grid.shape, 3), np.uint8)
    missing = np.isnan(bands[0])
    for channel, band in enumerate(bands):
        stretched = np.clip((band - low) * (255 / max(high - low, 1e-6)), 0, 255)
        stretched[missing] = NO_DATA_COLOUR[channel]
        colours[..., channel] = stretched
    return colours


def _sample(values: np.ndarray) -> np.ndarray:
    step = max(1, int(np.sqrt(values.size / _SAMPLED_CELLS)))
    sample = values[::step, ::step]
    sample = sample[np.isfinite(sample)]
    return sample if sample.size else values[np.isfinite(values)]


def draw_panels(path: PathLike, panels: Sequence[Panel], title: str) -> None:
    """Write a quicklook of plots side by side, at one scale and under their names."""
    side = max(max(panel.labels.shape) for panel in panels)
    cols = math.ceil(math.sqrt(len(panels)))
    gap = max(side // 7, side * cols // 45, 1)
    step, first = side + gap, panels[0].backdrop
    grid = Grid(first.grid.cell_m, 0, 0, math.ceil(len(panels) / cols) * step, cols * step)
    values = np.full((*first.values.shape[:-2], *grid.shape), np.nan, np.float32)
    ids, captions = np.zeros(grid.shape, np.uint32), []
    for index, (name, backdrop, labels) in enumerate(panels):
        row, col = index // cols * step + gap, index % cols * step + gap // 2
        cells = grid.window(row, col, *labels.shape).slices_in(grid)
        values[..., *cells], ids[cells] = backdrop.values, labels.values
        captions.append((name, row, col, side))
    sheet = Image(values, grid, first.bands) if isinstance(first, Image) else Raster(values, grid)
    draw_quicklook(path, sheet, Raster(ids, grid), title, captions)


def draw_quicklook(
    path: PathLike,
    backdrop: Raster | Image,
    labels: Raster,
    title: str,
    captions: Sequence[tuple[str, int, int, int]] = (),
) -> None:
    """Write a PNG. `labels` is on the backdrop's grid, with any id a crown and 0 for none.

    Each caption has its text, the row and column that it stands on, and the cells that it may span.
    """
    grid = backdrop.grid
    longest = max(grid.shape)
    zoom = math.ceil(_LEAST_SIDE / longest) if longest <= _MOST_SIDE else _MOST_SIDE / longest
    size = max(1, round(grid.cols * zoom)), max(1, round(grid.rows * zoom))
    paper: Colour
    ink: Colour
    outline: Colour
    if isinstance(backdrop, Image):
        top_m, paper, ink = None, _PAPER, _INK
        is_infrared = "nir" in backdrop.names and "blue" not in backdrop.names
        outline = _ON_RED if is_infrared else _ON_GREEN
        picture = Pillow.fromarray(image_colours(backdrop))
        picture = picture.resize(size, Pillow.Resampling.BICUBIC)
    else:
        top_m, paper, ink = top_height_m(backdrop.values), _PAPER_INDEX, _INK_INDEX
        outline = paper
        indices = height_indices(backdrop, top_m)
        picture = Pillow.fromarray(indices).resize(size, Pillow.Resampling.NEAREST)
    outlines = Pillow.fromarray(_outlines(labels.values, size))
    picture.paste(outline, mask=outlines)
    draw, font = ImageDraw.Draw(picture), ImageFont.load_default(max(_EM, picture.width // 90))
    draw.fontmode = "L" if top_m is None else "1"
    for text, row, col, cells in captions:
        letters = int(len(text) * cells * zoom / max(font.getlength(text), 1))
        draw.text((col * zoom, row * zoom), _end_of(text, letters), ink, font, "ld")
    sheet = _with_margins(picture, grid, title, top_m, paper, ink)
    if top_m is not None:
        sheet.putpalette(height_palette().tobytes() + bytes(_PAPER + _INK))
    with atomic_write(Path(path)) as draft:
        sheet.save(draft, "PNG", compress_level=1, compress_type=zlib.Z_RLE)


def _end_of(name: str, letters: int) -> str:
    """The names of plots tend to differ at their ends."""
    name = " ".join(name.split())
    return name if len(name) <= letters else "..." + name[len(name) - letters + 3 :]


def round_length_m(most_m: float) -> float:
    """The longest of 1, 2 or 5 times a power of ten that fits."""
    power = 10.0 ** math.floor(math.log10(most_m))
    return max(step * power for step in (1, 2, 5) if step * power <= most_m * (1 + 1e-9))


def _outlines(labels: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    if labels.shape != size[::-1]:
        for axis, length in enumerate(size[::-1]):
            cells = (np.arange(length) + 0.5) * labels.shape[axis] / length
            labels = labels.take(cells.astype(int), axis)
    edges = np.zeros(labels.shape, np.bool_)
    edges[1:] = labels[1:] != labels[:-1]
    edges[:, 1:] |= labels[:, 1:] != labels[:, :-1]
    return edges


def _with_margins(
    picture: Pillow.Image, grid: Grid, title: str, top_m: float | None, paper: Colour, ink: Colour
) -> Pillow.Image:
    """The title above; the scale bar and the key to heights below."""
    width = max(picture.width, _LEAST_WIDTH)
    em = max(16, width // 60)
    sheet = Pillow.new(picture.mode, (width, picture.height + 5 * em), paper)
    sheet.paste(picture, ((width - picture.width) // 2, int(2.5 * em)))
    draw = ImageDraw.Draw(sheet)
    draw.fontmode = "L" if top_m is None else "1"  # palette indices cannot be blended
    font = ImageFont.load_default(em)
    draw.text((em, 1.25 * em), " ".join(title.split()), ink, font, "lm")

    middle = sheet.height - 1.25 * em
    pixel_m = grid.cols * grid.cell_m / picture.width
    length_m = round_length_m(width / 4 * pixel_m)
    end = em + length_m / pixel_m
    draw.rectangle((em, middle - em / 6, end, middle + em / 6), ink)
    label = f"{length_m / 1000:g} km" if length_m >= 1000 else f"{length_m:g} m"
    draw.text((end + em / 2, middle), label, ink, font, "lm")
    if top_m is not None:
        left = width - 15 * em
        ramp = Pillow.fromarray(np.arange(NO_DATA_INDEX, dtype=np.uint8)[None])
        sheet.paste(
            ramp.resize((10 * em, em), Pillow.Resampling.NEAREST), (left, int(middle - em / 2))
        )
        draw.text((left - em / 2, middle), "Height 0", ink, font, "rm")
        draw.text((left + 10.5 * em, middle), f"{top_m:g} m", ink, font, "lm")
    return sheet


def draw_side_view(path: Path, returns: np.ndarray, tops: np.ndarray, title: str) -> None:
    """Rows begin with metres along, height and tree ID. Tops add whether they are understorey."""
    length_m, top_m = returns[:, :2].max(axis=0, initial=1)
    top_m = round_top_m(top_m + 1)
    scale = min((_WIDTH - 2 * _MARGIN) / length_m, _MOST_HEIGHT / top_m)
    floor = _MARGIN + round(top_m * scale)
    sheet = Pillow.new("RGB", (_WIDTH, floor + _MARGIN), "white")
    draw, font = ImageDraw.Draw(sheet), ImageFont.load_default(_EM)
    for level_m in np.arange(0, top_m + 1, round_length_m(top_m / 3)):
        row = floor - level_m * scale
        draw.line((_MARGIN, row, _MARGIN + length_m * scale, row), _RULE)
        draw.text((_MARGIN - 8, row), f"{level_m:g} m", _INK, font, "rm")
    for along_m, height_m, tree_id in returns:
        col, row = _MARGIN + along_m * scale, floor - height_m * scale
        draw.rectangle((col - 1, row - 1, col + 1, row + 1), _colour(tree_id))
    for along_m, height_m, tree_id, is_hidden in tops:
        circle = _MARGIN + along_m * scale, floor - height_m * scale, 8
        draw.regular_polygon(circle, 4 if is_hidden else 3, 0, _colour(tree_id), _INK, 2)
    draw.text((_MARGIN, _MARGIN / 2), title, _INK, font, "lm")
    key = "Triangles are treetops, and squares understorey tops. Grey returns are no tree's."
    draw.text((_MARGIN, floor + _MARGIN / 2), key, _INK, font, "lm")
    with atomic_write(path) as draft:
        sheet.save(draft, "PNG")


def _colour(tree_id: float) -> tuple[int, ...]:
    if not tree_id:
        return _NO_TREE
    shade = colorsys.hsv_to_rgb(tree_id * _GOLDEN_TURN % 1, 0.85, 0.6 + 0.17 * (tree_id % 3))
    return tuple(round(255 * part) for part in shade)


def plot_crowns(
    read_backdrop: BackdropReader,
    lands: Sequence[tuple[str, Bounds]],
    crowns: "GeoDataFrame",
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the crowns and their tops over a CHM or an image, in map coordinates.

    Several named `lands` get a panel each, unless they must share `ax`. Returns the first axes.
    """
    title, is_panelled = f"{len(crowns):,} trees", ax is None and len(lands) > 1
    if is_panelled and len(lands) > MOST_PANELS:
        title, lands = (
            f"{title}; the first {MOST_PANELS} of {len(lands):,} plots",
            lands[:MOST_PANELS],
        )
    cols = math.ceil(math.sqrt(len(lands)))
    backdrops = [read_backdrop(bounds, _CELLS_ACROSS // cols) for _, bounds in lands]
    top_m = max(top_height_m(b.values) if isinstance(b, Raster) else 0 for b in backdrops)
    panels = [ax] * len(lands) if ax else _new_axes(len(lands), cols)
    pictures = []
    for (name, _), backdrop, panel in zip(lands, backdrops, panels, strict=True):
        if backdrop is None:
            continue
        pictures.append(picture := _draw_backdrop(backdrop, top_m, panel))
        west, east, south, north = picture.get_extent()
        if is_panelled:
            _draw_crowns(crowns.cx[west:east, south:north], "white", panel)
            panel.set_title(_end_of(name, max(20, 100 // cols)), fontsize=8, parse_math=False)
            panel.set(xlim=(west, east), ylim=(south, north), xticks=[], yticks=[])
            panel.set(xlabel="", ylabel="")
        elif len(lands) > 1:
            panel.annotate(name, (east, north), fontsize=7, parse_math=False)
    ax = panels[0]
    if top_m:
        ax.figure.colorbar(pictures[0], ax=[*dict.fromkeys(panels)], label="Height (m)", shrink=0.7)
    if is_panelled:
        ax.figure.suptitle(title)
        return ax
    _draw_crowns(crowns, "white" if pictures else "black", ax)
    ax.ticklabel_format(useOffset=False, style="plain")
    ax.set(aspect="equal", xlabel="x", ylabel="y", title=title)
    return ax


def _new_axes(count: int, cols: int) -> list["Axes"]:
    from matplotlib import pyplot

    rows, inches = math.ceil(count / cols), max(7 / cols, 1.8)
    figure = pyplot.figure(figsize=(cols * inches + 1, rows * inches), layout="constrained")
    return [figure.add_subplot(rows, cols, number + 1) for number in range(count)]


def _draw_crowns(crowns: "GeoDataFrame", colour: str, ax: "Axes") -> None:
    from matplotlib.collections import LineCollection

    rings = shapely.get_parts(shapely.boundary(crowns.geometry.to_numpy()))
    width = min(0.8, 30 / math.sqrt(len(crowns) + 1))
    ax.add_collection(LineCollection(_corners(rings), colors=colour, linewidths=width))
    if len(crowns) <= _MOST_MARKED_TOPS:
        ax.scatter(crowns["x"], crowns["y"], s=3, color="orangered", linewidths=0)
    ax.autoscale()


def _draw_backdrop(backdrop: Raster | Image, top_m: float, ax: "Axes") -> "AxesImage":
    from matplotlib.colors import LinearSegmentedColormap

    grid = backdrop.grid
    west, south, east, north = grid.bounds.scaled(1 / grid.frame.metres_per_unit)
    extent = (west, east, south, north)
    if isinstance(backdrop, Image):
        return ax.imshow(image_colours(backdrop), extent=extent)
    ramp = LinearSegmentedColormap.from_list("height", np.divide(HEIGHT_COLOURS, 255))
    return ax.imshow(backdrop.values, extent=extent, cmap=ramp, vmin=0, vmax=top_m)


def draw_curve(path: PathLike, curve: Curve) -> None:
    """Write a PNG of the curve, with the chosen value marked."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.2), dpi=130, layout="constrained")
    axes = figure.add_subplot(title=curve.title, xlabel=curve.x_label, ylabel=curve.y_label)
    axes.plot(curve.x, curve.y, color="#1f6f50", marker="o", markersize=3)
    axes.axvline(
        curve.chosen_x, color="#d1495b", linestyle="--", label=f"Chosen: {curve.chosen_x:.3g}"
    )
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    with atomic_write(Path(path)) as draft:
        figure.savefig(draft, format="png")


def draw_match_map(
    path: Path,
    shapes: np.ndarray,
    outcome: np.ndarray,
    plot_of: np.ndarray,
    plots: np.ndarray,
    names: Mapping[int, str],
    title: str,
    read_backdrop: BackdropReader | None = None,
) -> None:
    """Each shape is found, hit, missed or false. Of many plots, the worst are drawn.

    A plot that is not in `names` is titled with its place.
    """
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

    errors = np.bincount(plot_of, np.isin(outcome, ("missed", "false")), len(plots))
    shown = np.sort(np.argsort(-errors, kind="stable")[:MOST_PANELS])
    if len(shown) < len(plots):
        title += f"; the {len(shown)} plots with most errors"
    cols = math.ceil(math.sqrt(len(shown)))
    rows = math.ceil(len(shown) / cols)
    panel_inches = max(9 / cols, 2.2)
    figure = Figure((cols * panel_inches, rows * panel_inches + 0.9), layout="constrained")
    for panel, plot in enumerate(shown, start=1):
        here = plot_of == plot
        axes = figure.add_subplot(rows, cols, panel)
        around = Bounds(*shapely.total_bounds([plots[plot], *shapes[here]])).padded(2)
        backdrop = read_backdrop and read_backdrop(around, _CELLS_ACROSS // 2 // cols)
        _draw_plot(axes, shapes[here], outcome[here], plots[plot], backdrop)
        west, south, east, north = plots[plot].bounds
        place = f"{east - west:,.0f} by {north - south:,.0f} m from {west:.0f}, {south:.0f}"
        axes.set_title(_end_of(names.get(plot, ""), 28) or place, fontsize=8, parse_math=False)
    keys = [
        Line2D([], [], color=colour, ls=line, lw=2, label=f"{label} ({(outcome == name).sum():,})")
        for name, (colour, line, label) in _STYLES.items()
    ]
    figure.legend(
        handles=keys,
        loc="outside lower center",
        ncols=len(keys),
        facecolor=_DARK,
        framealpha=1,
        labelcolor="white",
        fontsize="large",
    )
    figure.suptitle(title, parse_math=False)
    with atomic_write(path) as draft:
        figure.savefig(draft, dpi=130 if len(shapes) < 5000 else 300)


def _draw_plot(
    axes: "Axes",
    shapes: np.ndarray,
    outcome: np.ndarray,
    plot: shapely.Polygon,
    backdrop: Raster | Image | None,
) -> None:
    from matplotlib.collections import PolyCollection

    weight = min(1.5, 25 / math.sqrt(len(shapes) + 1))
    axes.add_collection(PolyCollection(outer_rings(np.array([plot])), color=_DARK, zorder=-1))
    if backdrop is not None:
        west, south, east, north = backdrop.grid.bounds
        axes.imshow(
            _greys(backdrop), "gray", vmin=-0.2, vmax=1.3, extent=(west, east, south, north)
        )
    for name, (colour, line, _) in _STYLES.items():
        chosen = shapes[outcome == name]
        is_point = shapely.get_dimensions(chosen) == 0
        marker = "o" if name in ("found", "missed") else "+"
        x, y = shapely.get_coordinates(chosen[is_point]).T
        axes.scatter(x, y, 18 * weight**2, colour, marker=marker, linewidths=weight, zorder=3)
        fill = "none" if name == "hit" else colour + ("50" if name == "false" else "20")
        outlines = PolyCollection(
            outer_rings(chosen[~is_point]), fc=fill, ec=colour, ls=line, lw=weight
        )
        axes.add_collection(outlines)
    axes.autoscale()
    axes.set_aspect("equal")
    axes.set_axis_off()


def _greys(backdrop: Raster | Image) -> np.ndarray:
    """From 0 to 1, and NaN for no data."""
    if isinstance(backdrop, Raster):
        return np.minimum(backdrop.values / top_height_m(backdrop.values), 1)
    return np.where(np.isnan(backdrop.values[0]), np.nan, image_colours(backdrop).mean(2) / 255)


def outer_rings(polygons: np.ndarray) -> list[np.ndarray]:
    return _corners(shapely.get_exterior_ring(shapely.get_parts(polygons)))


def _corners(rings: np.ndarray) -> list[np.ndarray]:
    ends = np.cumsum(shapely.get_num_coordinates(rings))
    return np.split(shapely.get_coordinates(rings), ends)[:-1]
