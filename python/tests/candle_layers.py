"""Layers with their results, for the tests of candle's layer. Run it to write the file anew."""

from pathlib import Path

import torch
from rope_grad.torch import LongAttention
from safetensors.torch import save_file

FILE = Path(__file__).parents[2] / "crates/rope-grad-candle/tests/layers.safetensors"
LAYERS = {
    "plain": lambda: LongAttention(8, window=9, local_heads=2, local_dim=5, global_heads=2),
    "recall": lambda: LongAttention.for_recall(8),
    "encoder": lambda: LongAttention(8, window=9, local_heads=2, causal=False),
    "local": lambda: LongAttention(8, window=9, global_heads=0),
    "global": lambda: LongAttention(8, local_heads=0),
}


def results(layer, x, mask):
    out = layer(x.requires_grad_(), mask)
    own = {name: weight for name, weight in layer.named_parameters() if "proj" not in name}
    leaves = {"x": x, **own}
    gradients = torch.autograd.grad(out.square().sum(), [*leaves.values()], materialize_grads=True)
    named = {f"grad_{name}": gradient for name, gradient in zip(leaves, gradients, strict=True)}
    return {"out": out.detach(), **named}


if __name__ == "__main__":
    torch.manual_seed(0)
    x, mask = torch.randn(2, 24, 8), torch.rand(2, 24) < torch.tensor([[1], [0.6]])
    tensors = {"x": x.clone(), "mask": mask.byte()}
    for name, new in LAYERS.items():
        layer = new()
        starts = {
            f"start.{key}": w.clone() for key, w in layer.state_dict().items() if "proj" not in key
        }
        for weight in layer.parameters():
            weight.detach().add_(0.2 * torch.randn_like(weight))
        own = starts | layer.state_dict() | results(layer, x, mask)
        tensors |= {f"{name}.{key}": tensor.contiguous() for key, tensor in own.items()}
    save_file(tensors, FILE)
