"""Total bounds count what Python and PyTorch do to the arrays on their way in and out."""

import math
import pickle
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import rope_grad
import torch
from rope_grad.torch import attention, last_report
from torch.nn.functional import scaled_dot_product_attention as sdpa

NAMES = ["out", "grad_q", "grad_k", "grad_v"]


def shares(tensors, run=attention):
    """Each result's error over its total bound."""
    ours = [x.clone().requires_grad_() for x in tensors]
    wide = [x.double().requires_grad_() for x in tensors]
    out = run(*ours)
    forward = last_report().total_bounds["out"]
    want = sdpa(*wide)
    upstream = torch.randn_like(out)
    pairs = zip(
        [out, *torch.autograd.grad(out, ours, upstream)],
        [want, *torch.autograd.grad(want, wide, upstream.double())],
        strict=True,
    )
    bounds = last_report().total_bounds
    # The backward pass measures an output that may have been rounded.
    assert bounds["out"] == pytest.approx(forward, rel=max(1e-6, torch.finfo(out.dtype).eps))
    return {
        n: (a - b).abs().max().item() / bounds[n] for n, (a, b) in zip(NAMES, pairs, strict=True)
    }


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_results_are_counted(dtype):
    torch.manual_seed(0)
    tensors = torch.randn(3, 2, 2, 40, 16).to(dtype)
    compiled = torch.compile(attention, backend="aot_eager", fullgraph=True)
    for run in (attention, compiled):
        in_single = partial(run, bf16_products=False)
        assert all(0.02 < share <= 1 for share in shares(tensors, in_single).values())
        assert all(0 < share <= 1 for share in shares(tensors, run).values())
    q, k, v = tensors
    error = (attention(q[:, :, :1], k, v) - sdpa(*(x.double() for x in (q[:, :, :1], k, v)))).abs()
    assert 0.1 < error.max().item() / last_report().total_bounds["out"] <= 1


def test_each_gradient_is_counted_in_its_own_type():
    torch.manual_seed(0)
    q, k, v = torch.randn(3, 2, 2, 40, 16)
    found = shares([q, k, v.bfloat16()])
    assert all(share <= 1 for share in found.values()) and found["grad_v"] > 0.1
    assert last_report().total_bounds["out"] < 1e-3


def test_sums_over_a_broadcast_batch_are_counted():
    torch.manual_seed(0)
    q, k, v = torch.randn(3, 1, 2, 40, 16)
    bounds = []
    for batch in (1, 50):
        leaves = [x.clone().requires_grad_() for x in (q.expand(batch, -1, -1, -1), k, v)]
        attention(*leaves).sum().backward()
        bounds.append(last_report().total_bounds)
    assert bounds[1]["grad_v"] >= 50 * bounds[0]["grad_v"]
    assert bounds[1]["grad_q"] == bounds[0]["grad_q"]


def test_an_f16_gradient_that_overflows_has_no_bound():
    q, k, v = (torch.ones(1, 1, n, 8).half().requires_grad_() for n in (4, 1, 1))
    attention(q, k, v).backward(torch.full((1, 1, 4, 8), 6e4).half())
    assert v.grad.isinf().all() and last_report().total_bounds["grad_v"] == math.inf


@pytest.mark.parametrize("name", ["key_bias", "attn_mask", "log_decay", "sinks"])
def test_terms_in_a_wider_type_are_bounded_as_they_were_given(name):
    # Rounding to f32 moves the difference of two logits by 0.02.
    big = 2.0**20
    terms = {
        "key_bias": {"key_bias": [big, big + 0.02]},
        "attn_mask": {"attn_mask": [big, big + 0.02]},
        "log_decay": {"key_bias": [big, 0.0], "log_decay": [0.0, -big - 0.02]},
        "sinks": {"key_bias": [big, -big], "sinks": [big + 0.02]},
    }[name]
    terms = {key: np.array(value) for key, value in terms.items()}
    zeros, v = np.zeros((2, 4), "f4"), np.array([[1.0], [0.0]], "f4")
    want = 1 / (1 + math.exp(0.02))
    result = rope_grad.attend(zeros, zeros, v, causal=True, **terms)
    assert 1e-3 < abs(result.out[1, 0] - want) <= result.report.total_bounds["out"] < 0.1
    tensors = [torch.from_numpy(x)[None, None] for x in (zeros, zeros, v)]
    out = attention(*tensors, is_causal=True, **{k: torch.tensor(x) for k, x in terms.items()})
    assert abs(out[0, 0, 1, 0].item() - want) <= last_report().total_bounds["out"] < 0.1


def test_f32_results_of_the_papers_problem_are_counted():
    rng = np.random.default_rng(0)
    data = [*rng.normal(size=(4, 30, 2)).astype("f4"), *rng.normal(size=(3, 2, 2)).astype("f4")]
    got = rope_grad.loss_gradient(*data, method="exact")
    want = rope_grad.loss_gradient(*(x.astype("f8") for x in data), method="exact")
    for name, bound in got.report.total_bounds.items():
        assert 0.01 * bound < np.abs(got[name] - want[name]).max() <= bound
        assert 0 < want.report.total_bounds[name] < 0.1 * bound


def test_flushing_subnormal_numbers_breaks_no_bound_and_stays_on():
    source = """
import torch, rope_grad
from rope_grad.torch import attention, last_report
torch.manual_seed(0)
torch.set_num_threads(2)
q, k, v = 0.2 * torch.randn(3, 1, 2, 600, 16)
v *= 1e-39
want = torch.nn.functional.scaled_dot_product_attention(q.double(), k.double(), v.double())
torch.set_flush_denormal(True)
results = []
for rows in (1, 20, 600):
    results.append((attention(q[:, :, :rows], k, v), last_report()))
for threads in (1, 2, 3):
    got = rope_grad.attend(q.numpy(), k.numpy(), v.numpy(), threads=threads)
    results.append((torch.from_numpy(got.out), got.report))
assert (torch.tensor(1e-38) / 1024).item() == 0
torch.set_flush_denormal(False)
for out, report in results:
    error = (out - want[:, :, : out.shape[2]]).abs().max()
    assert error <= report.total_bounds["out"] < 1e-42, (error, report)
"""
    subprocess.run([sys.executable, "-c", source], check=True)


def test_a_forced_polynomial_past_what_is_proved_runs_and_warns():
    x = np.full((4, 2), 0.5)
    options = {"logit_bound": 1.0, "tolerance": 4e-14, "method": "polynomial"}
    with pytest.warns(UserWarning, match="past the tolerance"):
        result = rope_grad.attend(x, x, x, **options)
    assert result.report.plans[0].relative_error > 4e-14
    assert np.abs(result.out - x).max() <= result.report.total_bounds["out"]
    assert rope_grad.attend(x, x, x, **options | {"method": "auto"}).report.methods == ["exact"]


def test_so_does_one_that_fits_the_memory_limit_only_in_f32():
    x = np.full((4, 8), 0.25, "f4")
    options = {"logit_bound": 2.4, "method": "polynomial"}
    plan = rope_grad.attend(x, x, x, **options).report.plans[0]
    with pytest.warns(UserWarning, match="past the tolerance"):
        result = rope_grad.attend(x, x, x, memory_limit=plan.memory - 1, **options)
    assert (plan.precision, result.report.plans[0].precision) == ("f64", "f32")


def test_a_report_leads_with_its_total_bounds_and_an_older_one_knows_none():
    x = np.full((4, 2), 0.5, "f4")
    report = rope_grad.attend(x, x, x).report
    assert report.error_bounds == {"out": 0} and 0 < report.total_bounds["out"] < 1e-6
    assert str(report).startswith(f"total error bounds: out {report.total_bounds['out']:.1e} of")
    assert pickle.loads(pickle.dumps(report)) == report
    del vars(report)["total_bounds"]
    assert pickle.loads(pickle.dumps(report)).total_bounds == {"out": math.inf}


def test_a_report_counts_the_tokens_that_are_set_apart():
    torch.manual_seed(0)
    q, k, v = torch.rand(3, 1, 1, 4000, 4) - 0.5
    q[..., :3, :] *= 1000
    k[..., 7, :] *= 1000
    out = attention(q, k, v)
    report = last_report()
    plan = report.plans[0]
    assert (plan.method, plan.queries_apart, plan.keys_apart) == ("polynomial", 3, 1)
    assert "3 queries and 1 keys set apart" in str(report)
    want = (q.double() @ k.double().mT / 2).softmax(-1) @ v.double()
    assert (out - want).abs().max() <= report.total_bounds["out"] < 1e-3
