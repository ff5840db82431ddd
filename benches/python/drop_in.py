"""Dropout, dense biases and a windowed encoder, against PyTorch's own function."""

from collections.abc import Callable, Iterator
from functools import partial
from pydoc_data.topics import topics

import rope_grad.transformers
import torch
from rope_grad.torch import attention
from tables import publish
from timing import CLOSE_RACE, THREADS, take_turns
from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention
from transformers import AutoModel, AutoTokenizer

MODEL, LAYERS, TOKENS = "answerdotai/ModernBERT-base", 3, 8192


def operator() -> Iterator[list[object]]:
    q, k, v, grad_out = (torch.randn(8, 12, 512, 64, requires_grad=True) for _ in range(4))
    bias = torch.randn(1, 12, 512, 512)

    def both_passes(function: Callable[..., Tensor], mask: Tensor | None, p: float) -> object:
        trained = [mask] if mask is not None and mask.requires_grad else []
        return torch.autograd.grad(function(q, k, v, mask, p), [q, k, v, *trained], grad_out)

    cases = {
        "dropout of 0.1": (None, 0.1),
        "a trained bias `[1, 12, n, n]`": (bias.clone().requires_grad_(), 0.0),
        "a fixed bias": (bias, 0.0),
        "neither": (None, 0.0),
    }
    for name, arguments in cases.items():
        works = {
            "theirs": partial(both_passes, scaled_dot_product_attention, *arguments),
            "ours": partial(both_passes, attention, *arguments),
        }
        theirs, ours = take_turns(works, *CLOSE_RACE).values()
        yield [name, theirs / ours]


def encoder() -> list[object]:
    text = "\n".join(topics.values())
    tokenizer = AutoTokenizer.from_pretrained(MODEL)
    tokens = tokenizer(text, truncation=True, max_length=TOKENS, return_tensors="pt").input_ids
    model = AutoModel.from_pretrained(MODEL, dtype=torch.float32).train()
    model.layers = model.layers[:LAYERS]
    optimizer = torch.optim.SGD(model.parameters(), lr=0.0)
    target = torch.randn(1, TOKENS, model.config.hidden_size)

    def step(implementation: str) -> tuple[Tensor, Tensor]:
        model.set_attn_implementation(implementation)
        optimizer.zero_grad()
        out = model(tokens).last_hidden_state
        (out - target).square().mean().backward()
        optimizer.step()
        return out.detach(), torch.cat([weight.grad.flatten() for weight in model.parameters()])

    works = {name: partial(step, name) for name in ("sdpa", rope_grad.transformers.register())}
    pairs = zip(*(work() for work in works.values()), strict=True)
    errors = [float((got - want).norm() / want.norm()) for want, got in pairs]
    assert max(errors) < 1e-3, f"outputs and gradients differ by {errors}"
    theirs, ours = take_turns(works, 2).values()
    apart = f"outputs differ by {errors[0]:.0e} and gradients by {errors[1]:.0e}"
    return [f"ModernBERT; {apart}, relatively", theirs / ours]


if __name__ == "__main__":
    torch.set_num_threads(THREADS)
    torch.manual_seed(0)
    publish("drop-in", ["", "PyTorch's time over ours"], [*operator(), encoder()])
