"""A network in one ONNX file: the shipped ones, and those that `canopy train` writes."""

import hashlib
import json
import os
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from importlib.resources import files
from pathlib import Path
from threading import Lock
from typing import Any, Literal

import numpy as np

from canopy.core.errors import InputError
from canopy.detector.outputs import BLOCK_CELLS

Kind = Literal["heights", "image", "fused"]
INPUTS: dict[Kind, tuple[str, ...]] = {
    "heights": ("heights",),
    "image": ("image",),
    "fused": ("heights", "image"),
}
NOTE = "canopy"
_MOST_BYTES = 2**28
_PROVIDERS = ("CUDAExecutionProvider", "CPUExecutionProvider")
_STARTING = Lock()


@dataclass(frozen=True, eq=False)
class Model:
    """`content` is the whole file, and is known to be sound."""

    kind: Kind
    content: bytes = field(repr=False)

    @cached_property
    def sha256(self) -> str:
        return hashlib.sha256(self.content).hexdigest()

    @cached_property
    def note(self) -> dict[str, Any]:
        """Its `kind`, what it was `trained_on`, and the `odds` by which scores were calibrated."""
        return json.loads(self._session.get_modelmeta().custom_metadata_map[NOTE])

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
        blanks = {}
        for each in session.get_inputs():  # Only the end of a run frees it.
            side = BLOCK_CELLS * (2 if each.name == "image" else 1)
            blanks[each.name] = np.zeros((1, each.shape[1], side, side), np.float32)
        session.run(None, blanks, options)

    @cached_property
    def _session(self) -> Any:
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
        return onnxruntime.InferenceSession(self.content, options, offered)


@lru_cache
def shipped_model(kind: Kind) -> Model:
    return Model(kind, (files("canopy.detector") / "weights" / f"{kind}.onnx").read_bytes())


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
    from canopy.detector.model_file import checked_note

    content = path.read_bytes()
    return Model(checked_note(content, path)["kind"], content)
