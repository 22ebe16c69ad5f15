"""The three networks, written once for both PyTorch and ONNX.

Levels have cells of 1, 2, 4 and 8 output cells. An image comes at `PIXELS_PER_CELL`.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

from canopy.detector.outputs import FAST_VERSION, OUTPUT_LAYERS, VERSION

# The channels and the convolutions of each level of the U-net.
_HEIGHT_LEVELS = {
    FAST_VERSION: [(16, 1), (32, 2), (48, 2), (80, 3)],
    VERSION: [(24, 2), (40, 2), (64, 2), (96, 3)],
}


class Operations(Protocol):
    def conv(
        self, name: str, x: Any, channels: int, size: int = 3, stride: int = 1, plain: bool = False
    ) -> Any:
        """A convolution with a bias. Unless `plain`, a fresh one learns with batch norm."""

    def relu(self, x: Any) -> Any: ...

    def add(self, x: Any, y: Any) -> Any: ...

    def joined(self, *parts: Any) -> Any: ...

    def mean_pooled(self, x: Any) -> Any:
        """Means of 2 by 2 cells."""

    def max_pooled(self, x: Any) -> Any:
        """Maxima of 3 by 3 cells, at every other cell."""

    def doubled(self, x: Any) -> Any:
        """Bilinear values on cells of half the size."""


class _Branch(NamedTuple):
    """The features of the two finest levels, and the maps that are read from them."""

    coarse: Any
    fine: Any
    maps: Any


def forward_pass(ops: Operations, inputs: Mapping[str, Any], version: int) -> Any:
    """The maps of the network for these inputs: `heights`, `image` or both.

    A fused network of the present version also gives each branch's own maps, after its own.
    """
    branches = []
    if "heights" in inputs:
        branches.append(_heights(ops, inputs["heights"], _HEIGHT_LEVELS[version]))
    if "image" in inputs:
        branches.append((_image if version == VERSION else _fast_image)(ops, inputs["image"]))
    if len(branches) == 1:
        return branches[0].maps
    fused = _fusion(ops, *branches)
    return ops.joined(fused, *(each.maps for each in branches)) if version == VERSION else fused


def _heights(ops: Operations, x: Any, shape: list[tuple[int, int]]) -> _Branch:
    """A small U-net."""
    levels = []
    for level, (channels, depth) in enumerate(shape):
        x = ops.mean_pooled(x) if level else x
        for layer in range(depth):
            x = ops.relu(ops.conv(f"heights.down{level}.{layer}", x, channels))
        levels.append(x)
    return _decoder(ops, "heights", levels, tuple(channels for channels, _ in shape[:-1]))


def _image(ops: Operations, layers: Any) -> _Branch:
    """Three stages of ResNet-18 (He et al. 2016), and a coarser level for wide crowns.

    The `stem` keeps its pretrained weights and sees three colours. All layers join after it.
    """
    x = ops.conv("stem.colours", layers, 3, size=1)
    x = ops.max_pooled(ops.relu(ops.conv("stem.conv1", x, 64, size=7, stride=2)))
    x = resnet_stage(ops, "resnet.layer1", x, 64, stride=1)
    bands = ops.relu(ops.conv("image.bands", ops.mean_pooled(ops.mean_pooled(layers)), 24))
    levels = [ops.add(x, ops.conv("image.bands_added", bands, 64, size=1, plain=True))]
    levels.append(resnet_stage(ops, "resnet.layer2", levels[-1], 128))
    levels.append(resnet_stage(ops, "resnet.layer3", levels[-1], 256))
    widths = (40, 64, 96)
    levels = _narrowed(ops, levels, widths)
    x = ops.mean_pooled(ops.relu(ops.conv("image.wide.0", levels[-1], 96, size=1)))
    for layer in (1, 2):
        x = ops.relu(ops.conv(f"image.wide.{layer}", x, 96))
    return _decoder(ops, "image", [*levels, x], widths)


def _fast_image(ops: Operations, x: Any) -> _Branch:
    """The first five blocks of ResNet-18."""
    levels = [ops.relu(ops.conv("resnet.conv1", x, 64, size=7, stride=2))]
    levels.append(resnet_stage(ops, "resnet.layer1", ops.max_pooled(levels[0]), 64, stride=1))
    levels.append(resnet_stage(ops, "resnet.layer2", levels[-1], 128))
    levels.append(resnet_stage(ops, "resnet.layer3", levels[-1], 256, blocks=1))
    widths = (24, 48, 96)
    return _decoder(ops, "image", _narrowed(ops, levels, widths), widths)


def resnet_stage(
    ops: Operations, name: str, x: Any, channels: int, stride: int = 2, blocks: int = 2
) -> Any:
    for block in range(blocks):
        y = ops.relu(ops.conv(f"{name}.{block}.conv1", x, channels, stride=stride))
        if stride > 1:
            x = ops.conv(f"{name}.{block}.downsample", x, channels, size=1, stride=stride)
        x, stride = ops.relu(ops.add(ops.conv(f"{name}.{block}.conv2", y, channels), x)), 1
    return x


def _narrowed(ops: Operations, levels: list[Any], widths: tuple[int, ...]) -> list[Any]:
    finer = [ops.conv(f"image.side{i}", levels[i], width, size=1) for i, width in enumerate(widths)]
    return finer + levels[len(widths) :]


def _decoder(ops: Operations, name: str, levels: list[Any], widths: tuple[int, ...]) -> _Branch:
    for level, channels in reversed(list(enumerate(widths))):
        levels[level] = _merged(
            ops, f"{name}.up{level}", levels[level], levels[level + 1], channels
        )
    maps = ops.conv(f"{name}.maps", levels[0], OUTPUT_LAYERS, size=1, plain=True)
    return _Branch(levels[1], levels[0], maps)


def _merged(ops: Operations, name: str, fine: Any, coarse: Any, channels: int) -> Any:
    context = ops.doubled(ops.conv(f"{name}.context", coarse, channels, size=1))
    return ops.relu(ops.conv(f"{name}.mix", ops.add(fine, context), channels))


def _fusion(ops: Operations, heights: _Branch, image: _Branch) -> Any:
    """A blend of the two branches' maps, and a correction learned from their features."""
    coarse = ops.joined(heights.coarse, image.coarse)
    for layer in range(2):
        coarse = ops.relu(ops.conv(f"fusion.down.{layer}", coarse, 32))
    fine = ops.conv("fusion.side", ops.joined(heights.fine, image.fine), 24, size=1)
    features = ops.joined(heights.maps, image.maps, _merged(ops, "fusion.up", fine, coarse, 24))
    return ops.conv("fusion.maps", features, OUTPUT_LAYERS, size=1, plain=True)
