"""A network in one ONNX file: the shipped ones, and those that `canopy train` writes."""

import hashlib
import json
import os
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from importlib.resources import files
from pathlib import Path
from threading import Lock
from typing import Any

import numpy as np

from canopy.core.errors import InputError
from canopy.detector.fast_layers import FAST_HEIGHT_LAYERS, FAST_IMAGE_LAYERS
from canopy.detector.height_layers import HEIGHT_LAYERS
from canopy.detector.image_layers import IMAGE_LAYERS
from canopy.detector.outputs import (
    BLOCK_CELLS,
    FAST_VERSION,
    INPUTS,
    NOTE,
    PIXELS_PER_CELL,
    VERSION,
    Kind,
    PlattScaling,
)

_LAYERS = {
    FAST_VERSION: {"heights": FAST_HEIGHT_LAYERS, "image": FAST_IMAGE_LAYERS},
    VERSION: {"heights": HEIGHT_LAYERS, "image": IMAGE_LAYERS},
}
_MOST_BYTES = 2**28
_PROVIDERS = ("CUDAExecutionProvider", "CPUExecutionProvider")
_STARTING = Lock()


@dataclass(frozen=True, eq=False)
class Model:
    """`content` is the whole file, and is known to be sound."""

    kind: Kind
    version: int
    content: bytes = field(repr=False)

    @cached_property
    def sha256(self) -> str:
        return hashlib.sha256(self.content).hexdigest()

    @cached_property
    def note(self) -> dict[str, Any]:
        """Its `kind`, what it was `trained_on`, and the `odds` by which scores were calibrated."""
        return json.loads(self._session.get_modelmeta().custom_metadata_map[NOTE])

    @property
    def scaling(self) -> PlattScaling:
        return PlattScaling(*self.note.get("odds", (1, 0)))

    @property
    def heights_scaling(self) -> PlattScaling:
        """What calibrates the scores from heights alone. A fused network has its own for them."""
        return PlattScaling(*self.note.get("heights_odds", self.scaling))

    def __call__(self, layers: dict[str, np.ndarray]) -> np.ndarray:
        """The maps of `outputs.py`, for layers that span whole blocks. Threads may share it."""
        with _STARTING:
            session = self._session
        return session.run(None, {name: layers[name][None] for name in INPUTS[self.kind]})[0][0]

    def free_memory(self) -> None:
        """Its memory is kept from piece to piece, since fresh pages cost a third of the time."""
        if (session := vars(self).get("_session")) is None:
            return
        import onnxruntime

        options = onnxruntime.RunOptions()
        options.add_run_config_entry("memory.enable_memory_arena_shrinkage", "cpu:0")
        blanks = {name: blank_layers(name, self.version) for name in INPUTS[self.kind]}
        session.run(None, blanks, options)  # Only the end of a run frees it.

    @cached_property
    def _session(self) -> Any:
        return start_session(self.content)


def start_session(content: bytes) -> Any:
    """An ONNX Runtime session for a model's bytes, on one thread."""
    # Only this stops ONNX Runtime's uploader and device ID, and it is read once, on import.
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime

    onnxruntime.disable_telemetry_events()  # Windows' own tracing ignores the variable.
    options = onnxruntime.SessionOptions()
    # Canopy shares out the cores itself.
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.enable_mem_pattern = False
    options.log_severity_level = 3
    offered = [name for name in _PROVIDERS if name in onnxruntime.get_available_providers()]
    return onnxruntime.InferenceSession(content, options, offered)


def blank_layers(name: str, version: int) -> np.ndarray:
    """One of a network's inputs, for a block with no data, as a batch of one."""
    side = BLOCK_CELLS * (PIXELS_PER_CELL[version] if name == "image" else 1)
    return np.zeros((1, _LAYERS[version][name], side, side), np.float32)


@lru_cache
def shipped_model(kind: Kind, version: int = VERSION) -> Model:
    name = f"{kind}.onnx" if version == VERSION else f"{kind}_fast.onnx"
    return Model(kind, version, (files("canopy.detector") / "weights" / name).read_bytes())


def open_model(path: Path) -> Model:
    """A user's model, checked before anything in it is run."""
    try:
        stat = path.stat()
        if stat.st_size > _MOST_BYTES:
            raise InputError(f"{path} is too large to be a model. Give one from `canopy train`.")
        return _opened(path.resolve(), stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)
    except OSError as error:
        raise InputError(
            f"The model {path} cannot be read ({error.strerror}). Check the name. On a cluster, "
            "keep it where every worker sees it."
        ) from None


@lru_cache(maxsize=2)
def _opened(path: Path, *stamp: int) -> Model:
    from canopy.detector.model_file import checked_note  # The shipped models need no onnx.

    content = path.read_bytes()
    note = checked_note(content, path)
    return Model(note["kind"], note["format_version"], content)
