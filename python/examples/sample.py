"""Writes text with the model that text.py saved, in constant time and memory for each byte."""

import argparse
import pickle
import sys
from pathlib import Path

import torch
from byte_model import WIDTH, ByteModel, sample
from output import positive
from rope_grad.torch import LongAttention


def load(parser: argparse.ArgumentParser, file: Path, seed: int = 0) -> ByteModel:
    model = ByteModel(lambda: LongAttention(WIDTH), seed)
    try:
        model.load_state_dict(torch.load(file))
    except (OSError, EOFError, RuntimeError, TypeError, pickle.UnpicklingError) as error:
        parser.error(f"cannot load {file}: {error}")
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, help="such as training/long.pt")
    parser.add_argument("--prompt", default="def ")
    parser.add_argument("--length", type=positive, default=400)
    parser.add_argument("--temperature", type=float, default=0.7)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if not options.prompt or not options.temperature > 0:
        parser.error("need a prompt, and a positive temperature")
    model = load(parser, options.model, options.seed)
    prompt = options.prompt.encode()
    sys.stdout.buffer.write(prompt)
    for byte in sample(model, prompt, options.length, options.temperature):
        sys.stdout.buffer.write(bytes([byte]))
        sys.stdout.buffer.flush()
    print()


if __name__ == "__main__":
    main()
