"""The curve from which an automatic setting was chosen."""

from pathlib import Path

from canopy.core.method import Curve
from canopy.files.atomic import atomic_write
from canopy.files.paths import PathLike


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
