"""The figures of docs/inventory.md: field stems with each site left out, and simulated stands."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from unittest.mock import patch

import laspy
import numpy as np
import pandas as pd

import canopy
from canopy.inventory import understorey as hidden_tops
from canopy.inventory.tree_metrics import ERRORS, NAMED, Coefficients, fit_diameter
from scripts.inventory.fit import all_samples, fitted
from scripts.inventory.plots import LEAST_STEM_M, SIMULATED, Plot, paired, places, real_plots
from scripts.simulator.layered import layered_stand, write_points

from .common import print_table
from .mapped_plots import HELD_OUT_MODELS, f1, tally

_FLAGS = {"understorey": True, "metrics": True}
# Seeds that the fit never saw, with each stand's slope and share of conifers.
_STANDS = ((101, 0.1, 0.2), (102, 0.35, 0.5), (103, 0.6, 0.8))
_PULSES_PER_M2 = (1, 2, 5, 10, 20)


def _all_trees(result: canopy.TreeMap) -> pd.DataFrame:
    layers = result.treetops.assign(is_below=False), result.understorey.assign(is_below=True)
    tables = [layer.drop(columns="geometry") for layer in layers if len(layer)]
    return pd.concat(tables, ignore_index=True)


def field_stems(folder: Path, model: Path) -> pd.DataFrame:
    """Returns the matched trees, each with its `taped_cm`."""
    samples, totals, matched = all_samples(model=model), {}, []
    for site in sorted({sample.site for sample in samples} - {SIMULATED}):
        scorer = fitted([sample for sample in samples if sample.site != site])
        for plot in (plot for plot in real_plots() if plot.site == site):
            with patch.object(hidden_tops, "shipped_scorer", return_value=scorer):
                trees = _all_trees(plot.mapped(folder, model=model, **_FLAGS))
            counts = [tally("stems", plot.stems, each) for each in (trees[~trees.is_below], trees)]
            totals[site] = totals.get(site, 0) + np.array(counts)
            trees = trees[trees["height_m"] >= LEAST_STEM_M]
            top = paired(places(plot.stems), places(trees))
            stems = plot.stems[top >= 0]
            taped = {"taped_cm": stems["dbh_cm"].values, "taped_m": stems["height_m"].values}
            matched.append(trees.iloc[top[top >= 0]].assign(site=site, plot=plot.points, **taped))
    totals["All"] = sum(totals.values())
    print_table(
        ["Site", "Stems", "F1, crowns", "F1, both", "Hits, crowns", "Hits, both", "Trees added"],
        (
            [site, int(a[1]), f1(a), f1(b), int(a[0]), int(b[0]), int(b[2] - a[2])]
            for site, (a, b) in totals.items()
        ),
    )
    return pd.concat(matched, ignore_index=True)


def equations(trees: pd.DataFrame) -> None:
    """Biomass was not weighed: it is compared with Chave's equation of the taped sizes."""

    def fit(part: pd.DataFrame) -> Coefficients:
        columns = "height_m", "crown_diameter_m", "taped_cm", "plot", "site"
        return fit_diameter(*(part[name].to_numpy() for name in columns))[0]

    def power_law(law: Coefficients, dbh_cm: pd.Series | float = 1.0) -> pd.Series:
        a, b, c, d = law
        return a * trees["height_m"] ** b * trees["crown_diameter_m"] ** c * dbh_cm**d

    def row(name: str, ratios: pd.Series) -> list[object]:
        by_site = np.log(ratios).groupby(trees["site"])
        errors = (
            (np.log(ratios) - by_site.transform("mean")).std(),
            np.sqrt((by_site.mean() ** 2).mean()),
        )
        return [name, ratios.between(0.7, 1.3).mean(), ratios.median(), *errors]

    print(f"{len(trees)} matched stems give neon = {np.round(fit(trees), 3)}\n")
    left_out = pd.concat(
        power_law(fit(trees[trees["site"] != site]))[trees["site"] == site]
        for site in trees["site"].unique()
    )
    rows = [row("neon, each site left out", left_out / trees["taped_cm"])]
    rows += [row(name, power_law(law) / trees["taped_cm"]) for name, law in NAMED["dbh"].items()]
    a, b, _, d = NAMED["biomass"]["chave"]
    taped_kg = a * trees["taped_m"] ** b * trees["taped_cm"] ** d
    rows += [row(n, power_law(law, left_out) / taped_kg) for n, law in NAMED["biomass"].items()]
    print_table(["Equation", "Within 30 %", "Median ratio", "Log error, tree", "Site"], rows)

    areas, plots, error = left_out**2, trees["plot"], ERRORS["neon"]
    totals, taped = areas.groupby(plots).sum(), (trees["taped_cm"] ** 2).groupby(plots).sum()
    unevenness = (areas**2).groupby(plots).sum() / totals**2
    held = np.abs(np.log(totals / taped)) < 2 * 1.96 * np.sqrt(
        error.shared**2 + error.tree**2 * unevenness
    )
    print(
        f"The interval holds the matched stems' basal area on {held.sum()} of {len(held)} plots\n"
    )


def simulated_stands(folder: Path) -> Iterator[list[object]]:
    for density in _PULSES_PER_M2:
        stems, are_right, deep, found = [], [], [], 0
        for seed, slope, conifer_share in _STANDS:
            points, truth = layered_stand(seed, density, slope, conifer_share, shrubs_per_ha=100)
            plot = Plot(SIMULATED, write_points(folder / "stand.laz", points), truth)
            result = plot.mapped(folder / "out", write_points=True, **_FLAGS)
            trees = _all_trees(result)
            top = paired(places(truth), places(trees))
            own = trees.reindex(top).reset_index()
            stems.append(
                truth.assign(
                    alone=paired(places(truth), places(result.treetops)) >= 0,
                    both=top >= 0,
                    base_error_m=own["crown_base_m"] - truth["crown_base_m"],
                )
            )
            labels, owner = laspy.read(result.folder / "points.laz")["tree_id"], points["Tree"]
            are_right.append((own["tree_id"].to_numpy()[owner] == labels)[owner >= 0])
            deep.append(result.run["chosen"]["understorey"]["deep_pulses_per_m2"])
            found += len(trees)
        pooled = pd.concat(stems)
        recalls = (
            pooled.groupby("layer")[["alone", "both"]].mean().loc[["upper", "middle", "lower"]]
        )
        errors_m = pooled["base_error_m"]
        yield [
            density,
            np.mean(deep),
            *(f"{alone:.0%} to {both:.0%}" for alone, both in recalls.to_numpy()),
            pooled["both"].sum() / found,
            np.concatenate(are_right).mean(),
            errors_m.mean(),
            errors_m.abs().mean(),
        ]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        equations(field_stems(Path(name) / "out", HELD_OUT_MODELS / "heights.onnx"))
        header = ["Pulses/m2", "Deep", "Upper", "Middle", "Lower", "Precision", "Returns right"]
        print_table([*header, "Base bias (m)", "Base error (m)"], simulated_stands(Path(name)))
