"""Muon (Jordan and others 2024), which fits these networks in far fewer steps than AdamW."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from canopy.tuning.learning.trainer import WEIGHT_DECAY, adamw

_MOMENTUM = 0.9
_QUINTIC, _ITERATIONS = (3.4445, -4.775, 2.0315), 5
_RATE_OVER_ADAMW = 1.6


def muon_with_adamw(groups: Sequence[dict[str, Any]]) -> list[torch.optim.Optimizer]:
    """Muon for the 3 by 3 kernels, and AdamW for the rest."""

    def those(are_kernels: bool, factor: float) -> list[dict[str, Any]]:
        return [
            {"params": [values], "peak": factor * group["peak"]}
            for group in groups
            for values in group["params"]
            if (values.shape[2:] == (3, 3)) == are_kernels
        ]

    return [Muon(those(True, _RATE_OVER_ADAMW), {}), *adamw(those(False, 1))]


class Muon(torch.optim.Optimizer):
    """Steps along each kernel's orthogonalised momentum, about as far as AdamW would."""

    @torch.no_grad()
    def step(self, closure: None = None) -> None:
        for group in self.param_groups:
            (kernel,) = group["params"]
            momentum = self.state[kernel].setdefault("momentum", torch.zeros_like(kernel))
            momentum.lerp_(kernel.grad, 1 - _MOMENTUM)
            update = _orthogonalised(kernel.grad.lerp(momentum, _MOMENTUM).flatten(1))
            kernel.mul_(1 - group["lr"] * WEIGHT_DECAY)
            length = 0.2 * group["lr"] * max(update.shape) ** 0.5
            kernel.sub_(update.view(kernel.shape), alpha=length)


def _orthogonalised(wide: Tensor) -> Tensor:
    """Newton and Schulz's iteration brings each singular value near to 1.

    It runs on the small square Gram matrix, which costs a third as much.
    """
    a, b, c = _QUINTIC
    wide = wide / (wide.norm() + 1e-12)
    gram, identity = wide @ wide.T, torch.eye(len(wide))
    product = identity
    for remaining in reversed(range(_ITERATIONS)):
        factor = a * identity + b * gram + c * gram @ gram
        product = factor if product is identity else factor @ product
        if remaining:
            gram = factor @ gram @ factor
    return product @ wide
