"""What a call costs besides its products: short calls, terms in decoding, and idle threads."""

from functools import partial
from typing import Any

import torch
from contestants import differentiate
from rope_grad.torch import attention
from tables import publish
from timing import CLOSE_RACE, take_turns
from torch.nn.functional import scaled_dot_product_attention

HEADS, WIDTH, KEYS = 8, 64, 1024
MANY_THREADS = 64

Row = tuple[str, float]


def both_passes(function: Any, tokens: int) -> Any:
    tensors = list(torch.randn(4, 1, HEADS, tokens, WIDTH))
    return partial(differentiate, partial(function, is_causal=True), tensors)


def short_call(tokens: int) -> Row:
    functions = {"theirs": scaled_dot_product_attention, "ours": attention}
    works = {name: both_passes(function, tokens) for name, function in functions.items()}
    theirs, ours = take_turns(works, *CLOSE_RACE).values()
    return f"both passes, n = {tokens}: PyTorch's time over ours", theirs / ours


def terms_in_decoding() -> list[Row]:
    q = torch.randn(1, HEADS, 1, WIDTH)
    k, v = torch.randn(2, 1, HEADS, KEYS, WIDTH)
    terms: dict[str, dict[str, Any]] = {
        "plain": {},
        "a soft cap": {"softcap": 30.0},
        "a key bias": {"key_bias": torch.randn(1, HEADS, KEYS)},
        "a decay": {"log_decay": -torch.rand(1, HEADS, KEYS) / KEYS},
    }
    decode = partial(attention, q, k, v, is_causal=True, query_offset=KEYS - 1)
    seconds = take_turns({name: partial(decode, **x) for name, x in terms.items()}, *CLOSE_RACE)
    plain = seconds.pop("plain")
    label = f"one query on {KEYS:,} keys: our plain time over that with"
    return [(f"{label} {name}", plain / time) for name, time in seconds.items()]


def idle_threads() -> Row:
    work = both_passes(attention, 1)

    def on(threads: int) -> None:
        torch.set_num_threads(threads)
        for _ in range(100):
            work()

    one, many = take_turns(
        {str(n): partial(on, n) for n in (1, MANY_THREADS)}, *CLOSE_RACE
    ).values()
    return f"both passes, n = 1: our time with one thread over that with {MANY_THREADS}", one / many


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.manual_seed(0)
    rows = [*map(short_call, (1, 16, 64)), *terms_in_decoding(), idle_threads()]
    publish("fixed costs", ["", ""], rows)
