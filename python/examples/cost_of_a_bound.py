"""What a logit bound costs in model quality: one model, trained with several kinds of attention."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import mean

import output
import torch
from byte_model import WIDTH, ByteModel, read_text, train
from rope_grad.torch import BoundedAttention, attention
from torch import Tensor, nn

CONTEXT, BATCH, HEADS = 256, 16, 4


class UnboundedAttention(BoundedAttention):
    def project(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        query, key, value = self.in_proj(x).unflatten(-1, (HEADS, -1)).transpose(1, 2).chunk(3, -1)
        return query, key, value

    def attend(self, query: Tensor, key: Tensor, value: Tensor, key_mask: Tensor | None) -> Tensor:
        return attention(query, key, value, rope=self.rope, is_causal=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("text", nargs="?", type=Path, help="default: a part of Python's library")
    parser.add_argument("--steps", type=int, default=500)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("-o", "--output", type=Path, default=Path("training"), help="a folder")
    options = parser.parse_args()
    output.make_folder(parser, options.output)
    text = read_text(options.text)
    training, held_out = text.tensor_split([len(text) * 9 // 10])
    kinds: dict[str, Callable[[], nn.Module | None]] = {"no attention": lambda: None}
    for width, bound in ((8, 1), (8, 2), (4, 8), (8, 8)):
        kinds[f"d = {width}, R = {bound}"] = partial(
            BoundedAttention, WIDTH, HEADS, key_dim=width, logit_bound=bound
        )
    kinds["d = 8, unbounded"] = partial(UnboundedAttention, WIDTH, HEADS, key_dim=8)
    rows: list[list[object]] = []
    for name, kind in kinds.items():
        losses = []
        for seed in range(options.seeds):
            model = ByteModel(kind, seed)
            list(train(model, training, options.steps, BATCH, CONTEXT, seed))
            with torch.no_grad():
                losses.append(model(held_out.unfold(0, CONTEXT + 1, CONTEXT)).item())
        each = ", ".join(f"{loss:.3f}" for loss in losses)
        print(f"{name:18} {mean(losses):.3f} held-out bits a byte ({each})", flush=True)
        rows += [[name, seed, f"{loss:.4f}"] for seed, loss in enumerate(losses)]
    output.save_table(options.output / "cost_of_a_bound", "attention,seed,held_out", rows)


if __name__ == "__main__":
    main()
