"""A network as a PyTorch module, to and from plain weights."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from canopy.detector.models import blank_layers
from canopy.detector.outputs import CENTRE, OUTPUT_LAYERS
from canopy.tuning.learning.architecture import forward_pass
from canopy.tuning.learning.onnx_network import Weights

_RARE_LOG_ODDS = -3.0


class TorchNetwork(nn.Module):
    """Layers named in `weights` start from them, and the others start afresh."""

    def __init__(self, inputs: tuple[str, ...], version: int, weights: Weights) -> None:
        super().__init__()
        self.inputs, self.version, self._start = inputs, version, weights
        self.layers = nn.ModuleDict()
        with torch.no_grad():  # The first pass makes the layers.
            self({name: torch.from_numpy(blank_layers(name, version)) for name in inputs})
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, batch: Mapping[str, Tensor]) -> Tensor:
        return forward_pass(self, {name: batch[name] for name in self.inputs}, self.version)

    def layer(self, name: str) -> nn.Sequential:
        """A convolution, followed by its batch norm if it has one."""
        layer = self.layers[_key(name)]
        assert isinstance(layer, nn.Sequential)
        return layer

    def freeze_batch_norms(self) -> None:
        """Fix the batch norms, so that a batch's own statistics cannot hint at its answers."""
        for module in self.modules():
            if isinstance(module, nn.BatchNorm2d):
                module.eval()

    def weights(self) -> dict[str, np.ndarray]:
        """Each convolution's weight and bias, with any batch norm folded in."""
        weights = {}
        for key in self.layers:
            conv, *norm = self.layer(key)
            if norm:
                conv = nn.utils.fuse_conv_bn_eval(conv.eval(), norm[0].eval())  # type: ignore
            for part, values in conv.state_dict().items():
                weights[f"{key.replace('/', '.')}.{part}"] = values.contiguous().numpy().copy()
        return weights

    def conv(
        self,
        name: str,
        x: Tensor,
        channels: int,
        size: int = 3,
        stride: int = 1,
        plain: bool = False,
    ) -> Tensor:
        if _key(name) not in self.layers:
            is_known = f"{name}.weight" in self._start
            conv = nn.Conv2d(x.shape[1], channels, size, stride, size // 2, bias=plain or is_known)
            if is_known:
                parts = {part: self._start[f"{name}.{part}"] for part in ("weight", "bias")}
                conv.load_state_dict({part: torch.tensor(v) for part, v in parts.items()})
            elif plain:
                _initialise(conv, name)
            norm = [] if plain or is_known else [nn.BatchNorm2d(channels)]
            self.layers[_key(name)] = nn.Sequential(conv, *norm).eval()
        return self.layer(name)(x)

    def relu(self, x: Tensor) -> Tensor:
        return x.relu_()

    def add(self, x: Tensor, y: Tensor) -> Tensor:
        return x + y

    def joined(self, *parts: Tensor) -> Tensor:
        return torch.cat(parts, 1)

    def mean_pooled(self, x: Tensor) -> Tensor:
        return functional.avg_pool2d(x, 2)

    def max_pooled(self, x: Tensor) -> Tensor:
        return functional.max_pool2d(x, 3, 2, 1)

    def doubled(self, x: Tensor) -> Tensor:
        return functional.interpolate(x, scale_factor=2, mode="bilinear")


def _key(name: str) -> str:
    return name.replace(".", "/")


def _initialise(conv: nn.Conv2d, name: str) -> None:
    """Fresh maps see few centres. Fused maps start as the mean of the two that they are given."""
    assert conv.bias is not None
    conv.weight.mul_(0.1)
    conv.bias.zero_()
    if name == "fusion.maps":
        conv.weight[:, : 2 * OUTPUT_LAYERS, 0, 0] = torch.eye(OUTPUT_LAYERS).repeat(1, 2) / 2
    elif name.endswith(".maps"):
        conv.bias[CENTRE] = _RARE_LOG_ODDS
