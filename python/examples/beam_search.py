"""Continues several prompts at once by beam search, with the model that text.py saved."""

import argparse
import math
from pathlib import Path

import torch
from byte_model import LAYERS, PADDING, ByteModel
from output import positive
from sample import load


def beam_search(
    model: ByteModel, prompts: list[bytes], length: int, beams: int
) -> list[tuple[bytes, float]]:
    """For each prompt, the likeliest `length` bytes that were found, and their log-probability.

    All beams of all prompts are rows of one batch.
    """
    new = max(map(len, prompts))
    text = torch.tensor([[PADDING] * (new - len(prompt)) + list(prompt) for prompt in prompts])
    # A prompt starts with one beam, so it is read only once.
    scores, caches = torch.zeros(len(prompts), 1), [None] * LAYERS
    for _ in range(length):
        logits, grown = model.decode(text, new, caches)
        first_rows = scores.shape[1] * torch.arange(len(prompts))[:, None]
        candidates = (scores.view(-1, 1) + logits.log_softmax(1)).view(len(prompts), -1)
        scores, chosen = candidates.topk(min(beams, candidates.shape[1]))
        rows = (first_rows + chosen // 256).flatten()
        caches = [cache.select(rows) for cache in grown]
        text, new = torch.cat([text[rows], chosen.view(-1, 1) % 256], 1), 1
    best = text[:: scores.shape[1], -length:].tolist()
    return list(zip(map(bytes, best), scores[:, 0].tolist(), strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, help="such as training/long.pt")
    parser.add_argument("prompts", nargs="*", default=["def ", "import ", "    return "])
    parser.add_argument("--length", type=positive, default=40)
    parser.add_argument("--beams", type=positive, default=4)
    options = parser.parse_args()
    if not all(options.prompts):
        parser.error("a prompt is empty")
    prompts = [prompt.encode() for prompt in options.prompts]
    found = beam_search(load(parser, options.model), prompts, options.length, options.beams)
    for prompt, (rest, score) in zip(prompts, found, strict=True):
        print(f"{-score / math.log(2):6.1f} bits  {(prompt + rest).decode(errors='replace')!r}")


if __name__ == "__main__":
    main()
