"""What makes an ONNX file one of Canopy's: a note, a checksum, and nothing but arithmetic."""

import hashlib
import json
from pathlib import Path
from typing import Any

import onnx
from google.protobuf.message import DecodeError

from canopy.core.errors import InputError
from canopy.detector.outputs import INPUTS, NOTE, VERSION

_CHECKSUM = "canopy_sha256"
# Plain arithmetic on arrays: none of these takes a subgraph, a library or a path.
_OPERATORS = {"Add", "AveragePool", "Cast", "Concat", "Conv", "MaxPool", "Relu", "Resize"}
_REMEDY = "Give a model that `canopy train` wrote."


def with_checksum(proto: onnx.ModelProto, note: dict[str, Any]) -> bytes:
    """The file's bytes. They end in a checksum of all that comes before it."""
    text = json.dumps(note)
    onnx.helper.set_model_props(proto, {NOTE: text})
    body = proto.SerializeToString()
    return body + _checksum_entry(body)


def checked_note(content: bytes, path: Path) -> dict[str, Any]:
    """The note of a sound model, which says its `kind` and what it was `trained_on`."""
    damaged = InputError(f"{path} is damaged, or is no ONNX file. Copy it again, or train anew.")
    try:
        proto = onnx.ModelProto.FromString(content)
        notes = {entry.key: entry.value for entry in proto.metadata_props}
        if not proto.graph.node:
            raise damaged
        if NOTE not in notes:
            raise InputError(f"{path} is an ONNX model, but not one of Canopy's. {_REMEDY}")
        note = json.loads(notes[NOTE])
        if note["format_version"] > VERSION:
            raise InputError(f"{path} was written by a newer Canopy. Upgrade Canopy to use it.")
        inputs = INPUTS[note["kind"]]
    except (DecodeError, ValueError, KeyError, TypeError, RecursionError):
        raise damaged from None
    if not _is_plain(proto) or tuple(each.name for each in proto.graph.input) != inputs:
        raise InputError(f"{path} holds more than a network's weights, so it is not run. {_REMEDY}")
    body = content[: -len(_checksum_entry(b""))]
    if body + _checksum_entry(body) != content:
        raise damaged
    return note


def _checksum_entry(body: bytes) -> bytes:
    """A message that, appended to another, adds one more entry to its metadata."""
    entry = onnx.StringStringEntryProto(key=_CHECKSUM, value=hashlib.sha256(body).hexdigest())
    return onnx.ModelProto(metadata_props=[entry]).SerializeToString()


def _is_plain(proto: onnx.ModelProto) -> bool:
    graph, kinds = proto.graph, onnx.AttributeProto
    simple = (kinds.INT, kinds.INTS, kinds.FLOAT, kinds.STRING)
    return not (
        proto.functions
        or proto.training_info
        or graph.sparse_initializer
        or any(tensor.data_location or tensor.external_data for tensor in graph.initializer)
        or any(node.domain or node.op_type not in _OPERATORS for node in graph.node)
        or any(each.type not in simple for node in graph.node for each in node.attribute)
    )
