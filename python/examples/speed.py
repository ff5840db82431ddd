"""Times LongAttention against PyTorch's fused attention, and trains it on the kernels of both."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import output
import torch
from byte_model import WIDTH, ByteModel, read_text, train
from rivals import HEAD_WIDTH, pytorch_attention
from rope_grad.torch import LongAttention, attention, last_report
from torch import Tensor, nn
from tqdm import tqdm

ROUNDS = 3
METHODS_RUN: set[str] = set()


def seconds_of(forward: Callable[[], Tensor], least: float) -> float:
    """The mean time of both passes, over at least `least` seconds."""
    start, calls = time.perf_counter(), 0
    while calls == 0 or time.perf_counter() - start < least:
        out = forward()
        torch.autograd.backward(out, out.detach())
        calls += 1
    return (time.perf_counter() - start) / calls


def race(length: int, least: float) -> tuple[float, float]:
    """The best turns of PyTorch's attention alone, and of our whole layer."""
    x = torch.randn(1, length, WIDTH, requires_grad=True)
    shape = (1, WIDTH // HEAD_WIDTH, length, HEAD_WIDTH)
    q, k, v = (torch.randn(shape, requires_grad=True) for _ in range(3))
    fused = partial(nn.functional.scaled_dot_product_attention, q, k, v, is_causal=True)
    module = LongAttention(WIDTH)
    # At the first gain of 0 the global heads get no gradient, and skip a part of their work.
    nn.init.ones_(module.global_gain)
    layer = partial(module, x)
    with nn.attention.sdpa_kernel(nn.attention.SDPBackend.FLASH_ATTENTION):
        turns = [(seconds_of(fused, least), seconds_of(layer, least)) for _ in range(ROUNDS)]
    return min(turn[0] for turn in turns), min(turn[1] for turn in turns)


def on_the_polynomial(query: Tensor, key: Tensor, value: Tensor, **options: Any) -> Tensor:
    """At a length that PyTorch's masks allow, global heads might otherwise run exactly."""
    options.setdefault("method", "polynomial")
    out: Tensor = attention(query, key, value, **options)
    if report := last_report():
        METHODS_RUN.update(report.methods)
    return out


class WithKernel(LongAttention):
    def __init__(self, attend: Callable[..., Tensor]) -> None:
        super().__init__(WIDTH)
        self.kernel = attend

    def forward(self, x: Tensor, *_: Any, **__: Any) -> Tensor:
        return super().forward(x, attend=self.kernel)


def save(times: dict[int, tuple[float, float]], curves: list[list[float]], folder: Path) -> None:
    figure = output.new_figure()
    by_length, by_step = figure.subplots(1, 2)
    theirs, ours = zip(*times.values(), strict=True)
    by_length.loglog(list(times), theirs, "C1o-", label="PyTorch's attention alone")
    by_length.loglog(list(times), ours, "C0o-", label="all of LongAttention")
    by_length.set(xlabel="tokens", ylabel="seconds, forward and backward")
    by_step.plot(curves[0], "C1-", label="on PyTorch's kernels")
    by_step.plot(curves[1], "C0.", label="on rope-grad's")
    by_step.set(xlabel="steps", ylabel="training loss, bits a byte")
    by_length.legend()
    by_step.legend()
    rows = [["seconds", n, *(f"{side:.4g}" for side in pair)] for n, pair in times.items()]
    rows += [["loss", step, *pair] for step, pair in enumerate(zip(*curves, strict=True))]
    output.save(folder / "speed", figure, "measure,at,pytorch,rope_grad", rows)


def main() -> None:
    parser = output.parser_for(__doc__)
    options = parser.parse_args()
    output.make_folder(parser, options.output)
    lengths = (256, 1024) if options.quick else (1024, 4096, 16384, 65536)
    times = {}
    for length in tqdm(lengths, "timing", leave=False):
        theirs, ours = times[length] = race(length, 0.0 if options.quick else 2.0)
        tqdm.write(f"n = {length:6}: {theirs:.3g} s over {ours:.3g} s is {theirs / ours:.3g}")

    context, steps = (768, 6) if options.quick else (2048, 40)
    text, curves = read_text(None), []
    for kernel in (pytorch_attention, on_the_polynomial):
        learning = train(ByteModel(partial(WithKernel, kernel)), text, steps, 1, context)
        curves.append(list(tqdm(learning, "training", steps, leave=False)))
    apart = max(abs(a / b - 1) for a, b in zip(*curves, strict=True))
    print(f"Over {steps} steps, the two losses differ by at most {apart:.1e}, relatively.")
    print(f"Ours ran on these methods: {', '.join(sorted(METHODS_RUN))}.")
    save(times, curves, options.output)


if __name__ == "__main__":
    main()
