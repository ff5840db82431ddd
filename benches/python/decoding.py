"""One query against a cache, and a model that generates, against PyTorch's own function."""

from collections.abc import Callable
from functools import partial
from pydoc_data.topics import topics

import rope_grad.transformers
import torch
from pretrained import MODEL, TOKENS
from rope_grad.torch import attention
from tables import publish
from timing import THREADS, take_turns
from torch.nn.functional import scaled_dot_product_attention
from transformers import AutoModelForCausalLM, AutoTokenizer

NEW_TOKENS = 64


def one_query(keys: int) -> list[object]:
    q = torch.randn(1, 9, 1, 64)
    k, v = torch.randn(2, 1, 3, keys, 64)
    works: dict[str, Callable[[], object]] = {
        "grouped": partial(scaled_dot_product_attention, q, k, v, enable_gqa=True),
        "packed": lambda: scaled_dot_product_attention(q.view(1, 3, 3, 64), k, v).view(q.shape),
        "ours": partial(attention, q, k, v),
    }
    torch.testing.assert_close(works["ours"](), works["grouped"]())
    grouped, packed, ours = take_turns(works, 5, 0.5).values()
    return [f"one query, {keys:,} keys", 1e3 * ours, min(grouped, packed) / ours]


def generation() -> list[object]:
    text = "\n".join(topics.values())
    tokenizer = AutoTokenizer.from_pretrained(MODEL)
    prompt = tokenizer(text, truncation=True, max_length=TOKENS, return_tensors="pt")
    model = AutoModelForCausalLM.from_pretrained(MODEL, dtype=torch.float32)

    def generate(implementation: str) -> object:
        model.set_attn_implementation(implementation)
        lengths = {"min_new_tokens": NEW_TOKENS, "max_new_tokens": NEW_TOKENS}
        return model.generate(**prompt, **lengths, do_sample=False)

    works = {name: partial(generate, name) for name in ("sdpa", rope_grad.transformers.register())}
    torch.testing.assert_close(*(work() for work in works.values()))
    theirs, ours = take_turns(works, 3).values()
    case = f"SmolLM2-135M, `generate`: {NEW_TOKENS} tokens after a prompt of {TOKENS:,}"
    return [case, 1e3 * ours, theirs / ours]


if __name__ == "__main__":
    torch.set_num_threads(THREADS)
    torch.manual_seed(0)
    rows = [*map(one_query, (512, 4096, 32768)), generation()]
    publish("decoding", ["", "our milliseconds", "PyTorch's time over ours"], rows)
