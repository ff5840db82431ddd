"""A pretrained model on rope-grad: its plans, its results, and the cost of its tiny weights."""

import argparse
import math
from functools import partial
from pydoc_data.topics import topics
from typing import NamedTuple
from unittest import mock

import rope_grad.transformers
import torch
from contestants import differentiate
from rope_grad import Plan
from rope_grad.torch import attention, last_report
from tables import FIGURES, publish, table
from timing import THREADS, take_turns
from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention
from transformers import AutoModelForCausalLM, AutoTokenizer

TOKENS = 2048
MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
Row = list[object]


class Layer(NamedTuple):
    """What one layer passed to attention."""

    query: Tensor
    key: Tensor
    value: Tensor
    scale: float

    def span(self) -> float:
        """The furthest that a visible logit lies below the largest of its row."""
        key = self.key.repeat_interleave(self.query.shape[1] // self.key.shape[1], 1)
        logits = self.scale * self.query @ key.mT
        hidden = torch.ones_like(logits, dtype=torch.bool).triu(1)
        largest = logits.masked_fill(hidden, -math.inf).amax(-1, keepdim=True)
        return float((largest - logits).tril().max())


@torch.no_grad()
def run_model(name: str) -> tuple[Row, list[Layer]]:
    """Compares the model's predictions on both kernels, and records its layers."""
    text = "\n".join(topics.values())
    tokens = AutoTokenizer.from_pretrained(name)(
        text, truncation=True, max_length=TOKENS, return_tensors="pt"
    ).input_ids
    model = AutoModelForCausalLM.from_pretrained(
        name, dtype=torch.float32, attn_implementation="sdpa"
    )
    theirs = model(tokens).logits
    model.set_attn_implementation(rope_grad.transformers.register())
    with mock.patch("rope_grad.transformers.attention", wraps=attention) as spy:
        error = (model(tokens).logits - theirs).norm() / theirs.norm()
    assert error < 1e-4, f"the predictions differ by {error}"
    layers = [Layer._make([*call.args, call.kwargs["scale"]]) for call in spy.call_args_list]
    return ["relative difference of its output from that under `sdpa`", f"{error:.0e}"], layers


def read_plans(layers: list[Layer]) -> tuple[list[Row], str]:
    """Also returns each head's logit bound, as CSV."""
    plans: list[Plan] = []
    text = "layer,key_head,width,logit_bound\n"
    for layer, (query, key, value, scale) in enumerate(layers):
        attention(query, key, value, is_causal=True, scale=scale)
        report = last_report()
        assert report is not None
        plans += report.plans
        for head, plan in enumerate(report.plans):
            text += f"{layer},{head},{key.shape[3]},{plan.logit_bound:.1f}\n"
    bounds, exact = [plan.logit_bound for plan in plans], sum(p.method == "exact" for p in plans)
    rows: list[Row] = [
        ["key heads that run on the exact kernel", f"{exact} of {len(plans)}"],
        ["their logit bounds", f"{min(bounds):.0f} to {max(bounds):.0f}"],
    ]
    return rows, text


def race_widest(layers: list[Layer]) -> list[Row]:
    layer = max(layers, key=Layer.span)
    tensors = [layer.query, layer.key, layer.value, torch.randn_like(layer.query)]
    ours = partial(attention, is_causal=True, method="exact")
    theirs = partial(scaled_dot_product_attention, is_causal=True, enable_gqa=True)
    narrowed = layer.scale / layer.span()
    seconds = take_turns(
        {
            "ours": partial(differentiate, partial(ours, scale=layer.scale), tensors),
            "narrowed": partial(differentiate, partial(ours, scale=narrowed), tensors),
            "PyTorch": partial(differentiate, partial(theirs, scale=layer.scale), tensors),
        },
        rounds=3,
    )
    widest = f"the layer with the widest logits, where a row spans {layer.span():.0f}"
    return [
        [f"{widest}: PyTorch's time over ours", seconds["PyTorch"] / seconds["ours"]],
        [
            "that layer: our time over that with logits narrowed to a span of 1",
            seconds["ours"] / seconds["narrowed"],
        ],
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "model",
        nargs="?",
        default=MODEL,
        help="a name on the Hugging Face hub, or a folder",
    )
    torch.set_num_threads(THREADS)
    name = parser.parse_args().model
    difference, layers = run_model(name)
    plans, bounds = read_plans(layers)
    rows = [difference, *plans, *race_widest(layers)]
    if name == MODEL:
        (FIGURES / "pretrained.csv").write_text(bounds)
        publish("pretrained", ["", ""], rows)
    else:
        print(table(["", ""], rows))


if __name__ == "__main__":
    main()
