"""Refit the shipped networks: `python -m scripts.network.refit [KIND...]`. A stopped refit goes on.

Each first learns without the held-out plots, on which its scores are then calibrated and its
accuracy can be measured. It then goes on to learn from every plot.
"""

import shutil
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context
from pathlib import Path

from canopy.detector.models import open_model
from canopy.detector.outputs import INPUTS, VERSION, Kind, PlattScaling
from canopy.kernels.runtime import limited_threads, thread_count
from canopy.tuning.learning.onnx_network import Weights, model_of, with_platt_scaling
from canopy.tuning.learning.trainer import using_threads
from scripts.accuracy.common import PROJECT
from scripts.accuracy.mapped_plots import HELD_OUT_MODELS

from .backbone import MODEL, pretrained_stem
from .datasets import datasets, planted_and_young
from .platt_scaling import fit_platt_scaling
from .stages import Stage

FINAL_MODELS = HELD_OUT_MODELS.with_name("final")
# Steps without the held-out plots, and then with them.
_STEPS: dict[Kind, tuple[int, int]] = {
    "heights": (1400, 2400),
    "image": (4000, 3200),
    "fused": (500, 300),
}
_TEACHER_STEPS, _TEACHER_AUGMENTATIONS = (1600, 1800), (1.0, 1.35, 1.7)
# Going only part of the way keeps the accuracy on grown forest.
_PLANTED_STEPS, _PLANTED_SHARE = 800, 0.7
_DATA = "NEON (NeonTreeEvaluation, IDTReeS, field stems) and simulated stands"
_IMAGE_DATA = (
    f"{_DATA}, NEON crowns (DeepTreeAttention), NAIP (Ventura et al. 2024), larch (Swedish Forest "
    f"Agency 2021), and ImageNet by way of {MODEL}"
)


def fitted_weights(kind: Kind, is_final: bool) -> Weights:
    """From the last stage's checkpoint, once every stage has run to its end."""
    folder = FINAL_MODELS if is_final else HELD_OUT_MODELS

    def stage(name: str, steps: tuple[int, int], augmentation: float = 1.0) -> Stage:
        before = HELD_OUT_MODELS / f"{name}.pt" if is_final else None
        return Stage(kind, steps[is_final], folder / f"{name}.pt", before, augmentation)

    def fit(stage: Stage, known: Weights) -> Weights:
        return stage.weights(lambda: datasets(kind, is_final), known)

    own = stage(kind, _STEPS[kind])
    if kind == "image":
        return fit(own, pretrained_stem())
    if kind == "fused":
        return fit(
            own, {**fitted_weights("heights", is_final), **fitted_weights("image", is_final)}
        )
    ensemble = [
        stage(f"teacher_{number}", _TEACHER_STEPS, augmentation)
        for number, augmentation in enumerate(_TEACHER_AUGMENTATIONS, start=1)
    ]
    teachers = tuple(model_of(kind, VERSION, fit(each, {}), {}) for each in ensemble)
    middle = ensemble[1]
    student = replace(own, before=middle.checkpoint, augmentation=middle.augmentation)
    weights = fit(replace(student, teachers=teachers), {})
    if not is_final:
        return weights
    # It stays its own teacher on the reference plots, and so keeps what it knows of them.
    itself = (model_of(kind, VERSION, weights, {}),)
    last = Stage(kind, _PLANTED_STEPS, folder / "planted.pt", own.checkpoint, teachers=itself)
    planted = last.weights(lambda: datasets(kind, is_final) + planted_and_young(), {})
    return {name: old + _PLANTED_SHARE * (planted[name] - old) for name, old in weights.items()}


def write(folder: Path, kind: Kind, weights: Weights, scaling: PlattScaling) -> Path:
    data = _DATA if kind == "heights" else _IMAGE_DATA
    if folder == HELD_OUT_MODELS:
        data += ", less the held-out plots"
    note = {"trained_on": data, "odds": scaling}
    if kind == "fused":
        note["heights_odds"] = open_model(held_out_model("heights")).scaling
    model = model_of(kind, VERSION, with_platt_scaling(kind, weights, scaling), note)
    (path := folder / f"{kind}.onnx").write_bytes(model.content)
    return path


def held_out_model(kind: Kind) -> Path:
    if not (path := HELD_OUT_MODELS / f"{kind}.onnx").exists():
        weights = fitted_weights(kind, is_final=False)
        with tempfile.TemporaryDirectory() as folder:
            scaling = fit_platt_scaling(
                kind, write(Path(folder), kind, weights, PlattScaling(1, 0))
            )
        write(HELD_OUT_MODELS, kind, weights, scaling)
    return path


def refit(kind: Kind, threads: int) -> None:
    with limited_threads(threads), using_threads(threads):
        scaling = open_model(held_out_model(kind)).scaling
        final = fitted_weights(kind, is_final=True)
        shutil.copy(write(FINAL_MODELS, kind, final, scaling), PROJECT / "canopy/detector/weights")


def main(*asked: str) -> None:
    """The branches of the fused network learn side by side, since threads gain them little."""
    if unknown := set(asked) - set(INPUTS):
        sys.exit(f"There is no network {min(unknown)}. Give any of {', '.join(INPUTS)}.")
    kinds = [kind for kind in INPUTS if kind in asked or not asked]
    branches = [kind for kind in kinds if kind != "fused"]
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        threads = [max(thread_count() // len(branches), 1) for _ in branches]
        list(pool.map(refit, branches, threads))
    if "fused" in kinds:
        refit("fused", thread_count())


if __name__ == "__main__":
    main(*sys.argv[1:])
