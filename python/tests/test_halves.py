"""f16 and bf16 from PyTorch: bf16 products, and results that are written in their type."""

import pytest
import torch
from rope_grad import Rope
from rope_grad.torch import attention, last_report
from torch.nn.functional import scaled_dot_product_attention

NAMES = ("out", "grad_q", "grad_k", "grad_v")
HALVES = pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])


def tensors(dtype, length=300, width=64):
    torch.manual_seed(0)
    return list(torch.randn(4, 1, 2, length, width).to(dtype))


def both_passes(function, given, **options):
    inputs = [tensor.detach().requires_grad_() for tensor in given[:3]]
    out = function(*inputs, is_causal=True, **options)
    return [out.detach(), *torch.autograd.grad(out, inputs, given[3])]


@HALVES
@pytest.mark.parametrize("scale", [0.125, 1.3])
def test_errors_keep_their_bounds_and_twice_those_of_pytorch(dtype, scale):
    given = tensors(dtype)
    truth = both_passes(scaled_dot_product_attention, [x.double() for x in given], scale=scale)
    peer = both_passes(scaled_dot_product_attention, given, scale=scale)
    own = both_passes(attention, given, scale=scale)
    bounds = last_report().total_bounds
    for name, got, theirs, want in zip(NAMES, own, peer, truth, strict=True):
        assert got.dtype == dtype
        assert (got - want).norm() <= 2 * (theirs - want).norm()
        assert (got - want).abs().max() <= bounds[name]


def test_the_plan_tells_of_bf16_products_and_an_option_keeps_f32():
    given = tensors(torch.bfloat16)
    widened = attention(*(x.float() for x in given[:3])).bfloat16()
    assert torch.equal(attention(*given[:3], bf16_products=False), widened)
    assert not last_report().plans[0].bf16_products
    out = attention(*given[:3])
    plan = last_report().plans[0]
    assert plan.bf16_products == ("bf16 products" in str(plan)) == (not torch.equal(out, widened))


@HALVES
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"bf16_products": False},
        {"log_decay": torch.full((1, 1, 1), -0.1)},
        {"key_bias": torch.arange(2.0).view(1, 2, 1), "rope": Rope(4)},
        {"method": "polynomial", "scale": 0.02},
    ],
)
def test_the_operator_gives_the_bits_of_an_eager_call(dtype, options):
    given = tensors(dtype, width=4)
    given[1:3] = [x[:, :1] for x in given[1:3]]
    compiled = torch.compile(attention, backend="aot_eager", fullgraph=True)
    torch.compiler.reset()
    eager, observed = (both_passes(f, given, **options) for f in (attention, compiled))
    assert all(map(torch.equal, eager, observed))


@HALVES
def test_an_output_may_be_changed_in_place_and_overflow_gives_nan(dtype):
    given = tensors(dtype, 20)
    out = attention(given[0].requires_grad_(), *given[1:3])
    assert out.mul_(2).requires_grad
    given[3][0, 1, 0, 0] = torch.inf
    for gradient in both_passes(attention, given)[1:]:
        assert gradient[0, 0].isfinite().all() and gradient[0, 1].isnan().all()


def test_bf16_under_an_autocast_to_f16_is_rounded_once():
    q, k, v, _ = tensors(torch.bfloat16, 50)
    with torch.autocast("cpu", torch.float16):
        out = attention(q, k, v)
    assert torch.equal(out, attention(q.float(), k.float(), v.float()).half())
