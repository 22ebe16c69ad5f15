"""Start the image network from ResNet-18, as pretrained on ImageNet by Wightman et al. (2021)."""

import numpy as np
from huggingface_hub import hf_hub_download
from safetensors.torch import load_file

from canopy.detector.image_layers import IMAGE_LAYERS
from canopy.detector.outputs import VERSION
from canopy.tuning.learning.torch_network import TorchNetwork

MODEL = "timm/resnet18.a1_in1k"


def pretrained_stem() -> dict[str, np.ndarray]:
    """The weights of the layers that never learn, with their batch norms folded in."""
    network = TorchNetwork(("image",), VERSION, {})
    load_backbone(network, "stem")
    weights = {name: values for name, values in network.weights().items() if name[:5] == "stem."}
    colours = np.eye(3, IMAGE_LAYERS, dtype=np.float32)[..., None, None]
    return weights | {"stem.colours.weight": colours, "stem.colours.bias": np.zeros(3, np.float32)}


def load_backbone(network: TorchNetwork, group: str) -> None:
    """Load the pretrained weights of the layers under this name."""
    stored = load_file(hf_hub_download(MODEL, "model.safetensors"))
    for key in network.layers:
        own_group, _, name = key.replace("/", ".").partition(".")
        if own_group != group or name == "colours":
            continue
        conv, norm = network.layer(key)
        is_shortcut = name.endswith("downsample")
        conv_name, norm_name = (
            (f"{name}.0", f"{name}.1") if is_shortcut else (name, name.replace("conv", "bn"))
        )
        conv.load_state_dict({"weight": stored[f"{conv_name}.weight"]})
        norm.load_state_dict({part: stored[f"{norm_name}.{part}"] for part in norm.state_dict()})
