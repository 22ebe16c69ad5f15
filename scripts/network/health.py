"""Fit the network of `--health`: `python -m scripts.network.health`.

It is first fitted without a third of the sites, which give its accuracy and its calibration. It
is then fitted on all of them.
"""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import PIL.Image
import torch
from numpy.random import Generator
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import precision_recall_curve

import canopy
from canopy.core.errors import collecting_warnings
from canopy.detector.outputs import VERSION
from canopy.inventory.health import crop_of, network_input
from canopy.tuning.learning.architecture import Operations, resnet_stage
from canopy.tuning.learning.onnx_network import Graph
from canopy.tuning.learning.torch_network import TorchNetwork
from scripts.accuracy.common import PROJECT, data_folder

from .backbone import load_backbone
from .reference_plots import reference_plots

_STEPS, _BATCH, _RATE = 640, 32, 3e-3
_HELD_OUT_SITES = (
    "ABBY",
    "BART",
    "CUPE",
    "DELA",
    "DSNY",
    "HOPB",
    "NIWO",
    "SERC",
    "SJER",
    "UKFS",
    "WLOU",
)
_TOWN_CROWN_M = 2.5  # The trees of the towns are marked by points.
_SHARES = {"dead": 0.85, "idtrees": 0.08, "naip": 0.07}
# Four crops in ten are dead. Probabilities are for a forest in which one tree in four is.
_DEAD_IN_A_FOREST = 0.25


class Crop(NamedTuple):
    colours: np.ndarray
    is_dead: bool
    site: str
    source: str


def log_odds_map(ops: Operations, crops: Any) -> Any:
    """The first five blocks of ResNet-18 (He et al. 2016)."""
    x = ops.max_pooled(ops.relu(ops.conv("resnet.conv1", crops, 64, size=7, stride=2)))
    x = resnet_stage(ops, "resnet.layer1", x, 64, stride=1)
    x = resnet_stage(ops, "resnet.layer2", x, 128)
    x = resnet_stage(ops, "resnet.layer3", x, 256, blocks=1)
    return ops.conv("health.dead", x, 1, size=1, plain=True)


class Network(TorchNetwork):
    def forward(self, batch: Mapping[str, torch.Tensor]) -> torch.Tensor:
        return log_odds_map(self, batch["image"][:, :3]).mean(dim=(1, 2, 3))


def labelled_crops() -> Iterator[Crop]:
    """The dead and living crowns of NEON, and more living ones from whole images."""

    def crops(path: Path, boxes: np.ndarray) -> Iterator[np.ndarray]:
        with collecting_warnings():
            image = canopy.read_image(path)
        return (np.nan_to_num(crop_of(image, box)) for box in boxes)

    folder = data_folder() / "dead"
    trees = gpd.read_file(folder / "reference.gpkg")
    cut = crops(folder / "crops_rgb.tif", trees.bounds.to_numpy())
    yield from map(Crop, cut, trees["dead"].astype(bool), trees["site"], ["dead"] * len(trees))
    for number, plot in enumerate(reference_plots()):
        if plot.image and (plot.source == "idtrees" or (plot.source == "naip" and number % 4 == 0)):
            (living,) = plot.layers.values()
            boxes = living.buffer(_TOWN_CROWN_M * (plot.source == "naip")).bounds.to_numpy()
            yield from (Crop(c, False, plot.site, plot.source) for c in crops(plot.image, boxes))


def coarsened(colours: np.ndarray, factor: float) -> np.ndarray:
    size = [max(round(side / factor), 2) for side in colours.shape[:0:-1]]
    box = PIL.Image.Resampling.BOX
    return np.array([PIL.Image.fromarray(band).resize(size, box) for band in colours.astype("f4")])


def augmented(crop: Crop, random: Generator) -> np.ndarray:
    rows, cols = crop.colours.shape[1:]
    # The boxes of the dead are wider than their crowns, which a map's own crowns are not.
    trim = random.uniform(0, 0.08, 4) + random.choice([0, random.uniform(0, 0.2)])
    top, left, bottom, right = (trim * [rows, cols, rows, cols]).astype(int)
    colours = crop.colours[:, top : rows - bottom, left : cols - right]
    colours = np.rot90(colours[:, :: random.choice([-1, 1])], random.integers(4), (1, 2))
    if crop.source != "naip" and random.random() < 0.15:
        colours = coarsened(colours, random.uniform(1.5, 6))
    grey = colours.mean(axis=0)
    colours = (grey + np.exp(random.normal(0, 0.18)) * (colours - grey)).clip(0)
    colours = (colours * np.exp(random.normal(0, 0.025, (3, 1, 1)))) ** np.exp(
        random.normal(0, 0.25)
    )
    return network_input(colours)


def fitted(crops: list[Crop]) -> Network:
    torch.manual_seed(0)
    random, network = np.random.default_rng(0), Network(("image",), VERSION, {})
    load_backbone(network, "resnet")
    sources = np.array([crop.source for crop in crops])
    chances = np.array([_SHARES[source] / np.sum(sources == source) for source in sources])
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=0.02)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, _RATE, _STEPS, pct_start=0.1)
    network.train()
    for _ in range(_STEPS):
        batch = [crops[at] for at in random.choice(len(crops), _BATCH, p=chances / chances.sum())]
        inputs = torch.from_numpy(np.array([augmented(crop, random) for crop in batch]))
        # Softened, since a few labels are wrong.
        targets = torch.tensor([0.98 if crop.is_dead else 0.02 for crop in batch])
        optimiser.zero_grad()
        log_odds = network({"image": inputs.contiguous(memory_format=torch.channels_last)})
        torch.nn.functional.binary_cross_entropy_with_logits(log_odds, targets).backward()
        optimiser.step()
        schedule.step()
    return network.eval().requires_grad_(False)


def main() -> None:
    crops = list(labelled_crops())
    network = fitted([crop for crop in crops if crop.site not in _HELD_OUT_SITES])
    unseen = [crop for crop in crops if crop.site in _HELD_OUT_SITES and crop.source == "dead"]
    is_dead, log_odds = np.array([crop.is_dead for crop in unseen]), {}
    for view, factor in {"10 cm": 1, "60 cm": 6}.items():
        inputs = np.array([network_input(coarsened(crop.colours, factor)) for crop in unseen])
        log_odds[view] = network({"image": torch.from_numpy(inputs)}).numpy()
    share = is_dead.mean()
    weights = np.where(is_dead, _DEAD_IN_A_FOREST / share, (1 - _DEAD_IN_A_FOREST) / (1 - share))
    platt = LogisticRegression().fit(log_odds["10 cm"][:, None], is_dead, weights)
    for view, found in log_odds.items():
        precision, recall, _ = precision_recall_curve(is_dead, found)
        best = np.max(2 * precision * recall / (precision + recall).clip(1e-9))
        called = platt.predict(found[:, None])
        print(
            f"{view}, {len(found)} crowns: best F1 {best:.3f}. At 0.5, "
            f"{called[is_dead].mean():.0%} of the dead and {called[~is_dead].mean():.0%} of the "
            "living are called dead.",
            flush=True,
        )
    final = fitted(crops).weights()
    final["health.dead.weight"] *= platt.coef_[0, 0]
    final["health.dead.bias"][:] = platt.decision_function(final["health.dead.bias"][None])
    graph = Graph(final)
    log_odds_map(graph, "crops")
    model = graph.model("health", {"crops": [None, 3, None, None]}, [None, 1, None, None])
    (PROJECT / "canopy/detector/weights/health.onnx").write_bytes(model.SerializeToString())


if __name__ == "__main__":
    main()
