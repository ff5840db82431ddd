"""What a few large tokens cost, and what setting them apart gains on normal input."""

from functools import partial

import torch
from contestants import Case, differentiate, ours
from rope_grad.torch import attention, last_report
from tables import publish
from timing import THREADS, take_turns
from torch import Tensor

LENGTH, LARGE_TOKENS, FACTOR = 65536, 16, 10
ROUNDS = 4

Row = list[object]


def apart() -> str:
    report = last_report()
    assert report is not None
    plan = report.plans[0]
    return f"{plan.queries_apart:,} and {plan.keys_apart:,}"


def large_tokens(case: Case) -> Row:
    plain = case.tensors()
    gains = torch.ones(LENGTH, 1)
    gains[torch.randperm(LENGTH)[:LARGE_TOKENS]] = FACTOR
    inputs: dict[str, list[Tensor]] = {
        "plain": plain,
        "large": [gains * plain[0], gains * plain[1], *plain[2:]],
    }
    works = {name: partial(differentiate, ours(case), tensors) for name, tensors in inputs.items()}
    without, with_them = take_turns(works, ROUNDS).values()
    label = f"d = {case.width}, R = {case.logit_bound:g}: time with {LARGE_TOKENS} tokens"
    return [f"{label} {FACTOR} times as long, over that without", with_them / without, apart()]


def normal_input() -> Row:
    tensors = [*torch.randn(2, 1, 2, LENGTH, 4), *torch.randn(2, 1, 2, LENGTH, 8)]
    works = {
        method: partial(differentiate, partial(attention, is_causal=True, method=method), tensors)
        for method in ("exact", "auto")
    }
    exact, auto = take_turns(works, ROUNDS).values()
    return ["`randn` at d = 4: the exact method's time over that of `auto`", exact / auto, apart()]


if __name__ == "__main__":
    torch.set_num_threads(THREADS)
    cases = Case(LENGTH, 8, 8, 1, "auto"), Case(LENGTH, 4, 8, 4, "auto")
    rows = [*map(large_tokens, cases), normal_input()]
    publish("outliers", ["", "", "queries and keys set apart"], rows)
