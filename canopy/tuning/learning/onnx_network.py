"""A network's plain weights, to and from an ONNX model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from canopy.detector.model_file import with_checksum
from canopy.detector.models import Model, blank_layers
from canopy.detector.outputs import CENTRE, INPUTS, Kind, PlattScaling
from canopy.tuning.learning.architecture import forward_pass

Weights = Mapping[str, np.ndarray]
Shape = Sequence[int | None]
_OPSET, _IR_VERSION = 17, 8


def model_of(kind: Kind, version: int, weights: Weights, note: Mapping[str, Any]) -> Model:
    graph = Graph(weights)
    forward_pass(graph, {name: name for name in INPUTS[kind]}, version)
    shapes = {name: [1, blank_layers(name, version).shape[1], None, None] for name in INPUTS[kind]}
    proto = graph.model(kind, shapes, [1, None, None, None])
    return Model(
        kind, version, with_checksum(proto, {**note, "format_version": version, "kind": kind})
    )


def weights_of(model: Model) -> dict[str, np.ndarray]:
    tensors = onnx.ModelProto.FromString(model.content).graph.initializer
    return {t.name: numpy_helper.to_array(t).astype(np.float32) for t in tensors if "." in t.name}


def with_platt_scaling(
    kind: Kind, weights: Weights, scaling: PlattScaling
) -> dict[str, np.ndarray]:
    """The same network, with the log-odds of a crown's centre scaled and shifted."""
    name = "fusion.maps" if kind == "fused" else f"{kind}.maps"
    weight, bias = weights[f"{name}.weight"].copy(), weights[f"{name}.bias"].copy()
    weight[CENTRE] *= scaling.slope
    bias[CENTRE] = scaling.slope * bias[CENTRE] + scaling.offset
    return {**weights, f"{name}.weight": weight, f"{name}.bias": bias}


class Graph:
    """Each operation adds a node, and returns the name of its result."""

    def __init__(self, weights: Weights) -> None:
        self.weights = weights
        self.nodes: list[onnx.NodeProto] = []
        self.tensors = [numpy_helper.from_array(np.array([1, 1, 2, 2], np.float32), "twice")]

    def conv(
        self, name: str, x: str, channels: int, size: int = 3, stride: int = 1, plain: bool = False
    ) -> str:
        weight, bias = self.weights[f"{name}.weight"], self.weights[f"{name}.bias"]
        # Half precision halves the file. ONNX Runtime widens it once, on loading.
        self.tensors.append(numpy_helper.from_array(weight.astype(np.float16), f"{name}.weight"))
        self.tensors.append(numpy_helper.from_array(bias, f"{name}.bias"))
        wide = self._node("Cast", f"{name}.weight", to=TensorProto.FLOAT)
        shape = {"kernel_shape": [size] * 2, "strides": [stride] * 2, "pads": [size // 2] * 4}
        return self._node("Conv", x, wide, f"{name}.bias", **shape)

    def relu(self, x: str) -> str:
        return self._node("Relu", x)

    def add(self, x: str, y: str) -> str:
        return self._node("Add", x, y)

    def joined(self, *parts: str) -> str:
        return self._node("Concat", *parts, axis=1)

    def mean_pooled(self, x: str) -> str:
        return self._node("AveragePool", x, kernel_shape=[2, 2], strides=[2, 2])

    def max_pooled(self, x: str) -> str:
        return self._node("MaxPool", x, kernel_shape=[3, 3], strides=[2, 2], pads=[1] * 4)

    def doubled(self, x: str) -> str:
        return self._node("Resize", x, "", "twice", mode="linear")

    def model(self, name: str, inputs: Mapping[str, Shape], output: Shape) -> onnx.ModelProto:
        """The last result is its output, `maps`."""
        self.nodes[-1].output[0] = "maps"
        *given, maps = (
            helper.make_tensor_value_info(name, TensorProto.FLOAT, shape)
            for name, shape in {**inputs, "maps": output}.items()
        )
        return helper.make_model(
            helper.make_graph(self.nodes, name, given, [maps], self.tensors),
            producer_name="Canopy",
            ir_version=_IR_VERSION,
            opset_imports=[helper.make_opsetid("", _OPSET)],
        )

    def _node(self, operator: str, *inputs: str, **attributes: Any) -> str:
        result = f"x{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, inputs, [result], **attributes))
        return result
