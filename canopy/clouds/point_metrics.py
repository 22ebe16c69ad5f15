"""The area-based metrics, under the names and definitions of lidR's `stdmetrics`."""

import numpy as np
from scipy.special import xlogy

from canopy.core.points import GROUND_CLASS

_PERCENTILES = range(5, 100, 5)
_TENTHS = range(1, 10)
_INTENSITY_PERCENTILES = range(10, 100, 20)
_RETURN_NUMBERS = range(1, 6)
_CANOPY_M = 2

METRICS = (
    *("zmax", "zmean", "zsd", "zskew", "zkurt", "zentropy", "pzabovezmean", "pzabove2"),
    *(f"zq{percent}" for percent in _PERCENTILES),
    *(f"zpcum{tenth}" for tenth in _TENTHS),
    *("itot", "imax", "imean", "isd", "iskew", "ikurt", "ipground"),
    *(f"ipcumzq{percent}" for percent in _INTENSITY_PERCENTILES),
    *(f"p{number}th" for number in _RETURN_NUMBERS),
    *("pground", "n", "area", "pulses_per_m2"),
)


def standard_metrics(returns: np.ndarray, zones: np.ndarray, zone_m2: float) -> np.ndarray:
    """A row of `METRICS` for each zone. Zones count from 0, and each holds a return.

    `returns` is a structured array as `grouped_returns` keeps them, with heights for `z`.
    """
    order = np.argsort(returns["z"])
    order = order[np.argsort(zones[order], kind="stable")]
    zones, counts = zones[order], np.bincount(zones)
    starts = np.cumsum(counts) - counts
    x, y, z, intensity = (
        returns[name][order].astype(float) for name in ("x", "y", "z", "intensity")
    )
    number, is_ground = returns["number"][order], returns["classification"][order] == GROUND_CLASS

    def total(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, starts, dtype=float)

    def moments(letter: str, values: np.ndarray) -> dict[str, np.ndarray]:
        highest, mean = np.maximum.reduceat(values, starts), total(values) / counts
        offsets = values - mean[zones]
        squares = offsets * offsets
        variance = total(squares) / counts
        return {
            f"{letter}max": highest,
            f"{letter}mean": mean,
            f"{letter}sd": np.sqrt(variance * counts / (counts - 1)),
            f"{letter}skew": total(squares * offsets) / counts / variance**1.5,
            f"{letter}kurt": total(squares * squares) / counts / variance**2,
        }

    with np.errstate(invalid="ignore", divide="ignore"):
        found = moments("z", z) | moments("i", intensity) | {"itot": total(intensity)}
        found["zentropy"] = _entropy(z, zones, found["zmax"])
        for percent in _PERCENTILES:
            below, hundredths = np.divmod((counts - 1) * percent, 100)
            low, high = z[starts + below], z[starts + np.minimum(below + 1, counts - 1)]
            found[f"zq{percent}"] = low + (high - low) * hundredths / 100
        # lidR's ten layers hold neither the returns at zero nor the highest one.
        is_raised, layer_m = z > 0, found["zmax"][zones] / 10
        layered = np.maximum(total(is_raised & (z < found["zmax"][zones])), 1)
        for tenth in _TENTHS:
            found[f"zpcum{tenth}"] = 100 * total(is_raised & (z < tenth * layer_m)) / layered
        kinds = {"pzabovezmean": z > found["zmean"][zones], "pzabove2": z > _CANOPY_M}
        kinds |= {f"p{each}th": number == each for each in _RETURN_NUMBERS} | {"pground": is_ground}
        found |= {name: 100 * total(is_kind) / counts for name, is_kind in kinds.items()}
        kinds = {f"ipcumzq{p}": z <= found[f"zq{p}"][zones] for p in _INTENSITY_PERCENTILES}
        for name, is_kind in (kinds | {"ipground": is_ground}).items():
            found[name] = 100 * total(intensity * is_kind) / found["itot"]
    width, depth = (np.maximum.reduceat(v, starts) - np.minimum.reduceat(v, starts) for v in (x, y))
    found |= {"n": counts, "area": width * depth, "pulses_per_m2": total(number <= 1) / zone_m2}
    return np.column_stack([found[name] for name in METRICS])


def _entropy(z: np.ndarray, zones: np.ndarray, highest_m: np.ndarray) -> np.ndarray:
    """Shannon's index of the layers of 1 m, as a share of its greatest. `z` rises in each zone."""
    layer_counts, layers = np.ceil(highest_m), np.floor(z).clip(0)
    is_inside = layers < layer_counts[zones]
    zones, layers = zones[is_inside], layers[is_inside]
    firsts = np.flatnonzero(np.diff(zones, prepend=-1) | (np.diff(layers, prepend=-1) != 0))
    shares = np.diff(firsts, append=len(zones)) / np.bincount(zones)[zones[firsts]]
    entropy = -np.bincount(zones[firsts], xlogy(shares, shares), len(highest_m))
    return np.where(highest_m >= 2, entropy / np.log(layer_counts), np.nan)
