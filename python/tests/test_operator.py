"""The PyTorch operator and the module."""

import itertools
from functools import partial

import pytest
import reference
import torch
from rope_grad import Rope
from rope_grad.torch import BoundedAttention, attention, last_report
from rope_grad.torch._prepare import by_kind, prepare
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint

DTYPES = [torch.float16, torch.bfloat16, torch.float32]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("d", [4, 8, 16, 40, 64, 128])
def test_the_exact_error_is_at_most_twice_that_of_plain_pytorch(d, dtype):
    lengths = [(1, 70), (113, 203), (300, 300)]
    for (nq, nk), layout, causal, masked in itertools.product(
        lengths, ["half", "interleaved"], [False, True], [False, True]
    ):
        tensors = [tensor.to(dtype) for tensor in reference.draw(nq, nk, d, heads=2, key_heads=1)]
        mask = (torch.arange(nk) >= torch.tensor([[0], [nk // 2]])) if masked else None
        options = {
            "rope": Rope(d, layout=layout),
            "is_causal": causal,
            "key_mask": mask,
            "query_offset": nk - nq,
        }
        truth = reference.differentiate(reference.attention, tensors, **options)
        plain = reference.differentiate(reference.attention, tensors, dtype, **options)
        ours = reference.differentiate(attention, tensors, dtype, method="exact", **options)
        for got, baseline, want in zip(ours, plain, truth, strict=True):
            floor = 2 * torch.finfo(torch.float32).eps * float(want.abs().max())
            assert got.dtype == dtype
            assert reference.error(got, want) <= 2 * reference.error(baseline, want) + floor


@pytest.mark.parametrize("method", ["exact", "polynomial"])
def test_gradcheck(method):
    inputs = [x.requires_grad_() for x in reference.draw(5, 7, 4, 3, batch=1, unit=True)[:3]]
    function = partial(
        attention, rope=Rope(4), is_causal=True, query_offset=2, method=method, tolerance=1e-10
    )
    assert torch.autograd.gradcheck(function, inputs)
    assert last_report().methods == [method]


@pytest.mark.parametrize(
    ("nq", "dtype"), [(20, torch.float32), (20, torch.float64), (0, torch.float32)]
)
@pytest.mark.parametrize("return_lse", [False, True])
def test_opcheck(nq, dtype, return_lse):
    q, k, v, g = (x.to(dtype) for x in reference.draw(nq, 30, dv=5))
    options = {"rope": Rope(8), "key_mask": torch.arange(30) % 3 > 0, "return_lse": return_lse}
    call = prepare(*(x.requires_grad_() for x in (q, k, v)), *by_kind(options))
    arguments = tuple(call.arguments().values())
    assert set(torch.library.opcheck(torch.ops.rope_grad.attend, arguments).values()) == {"SUCCESS"}
    detached = [x.detach() if isinstance(x, torch.Tensor) else x for x in arguments]
    out, normalizers, lse = torch.ops.rope_grad.attend(*detached)
    upstream = out, normalizers, g, lse if return_lse else None, [True, False, True, *[False] * 4]
    checked = torch.library.opcheck(torch.ops.rope_grad.attend_backward, (*upstream, *detached))
    assert set(checked.values()) == {"SUCCESS"}


def test_the_operators_of_format_1_still_run():
    q, k, v, g = reference.draw(20, 30)
    mask = torch.arange(30)[None] % 3 > 0
    settings = mask, None, None, "", True, 10, 0.5, 1e-3, None, "auto", 2**30, 0.0, False
    out, normalizers = torch.ops.rope_grad.attention(q, k, v, *settings)
    gradients = torch.ops.rope_grad.attention_backward(out, normalizers, g, q, k, v, *settings)
    options = {"key_mask": mask, "is_causal": True, "query_offset": 10, "scale": 0.5}
    want = reference.differentiate(reference.attention, (q, k, v, g), **options)
    torch.testing.assert_close([out, *gradients], want)


def test_compile_autocast_and_checkpointing_change_nothing():
    rope, tensors = Rope(8), reference.draw(300, unit=True)

    def layer(q, k, v):
        return 2 * attention(
            q,
            k,
            v.sin(),
            rope=rope,
            is_causal=True,
            scale=1.0,
            logit_bound=1.0,
            method="polynomial",
        )

    want = reference.differentiate(layer, tensors, torch.float32)
    compiled = torch.compile(layer, fullgraph=True, dynamic=True)
    for variant in (compiled, partial(checkpoint, layer, use_reentrant=False)):
        torch.testing.assert_close(reference.differentiate(variant, tensors, torch.float32), want)
    assert compiled(*(x.float() for x in reference.draw(77, unit=True)[:3])).shape[2] == 77
    with torch.autocast("cpu", torch.bfloat16):
        got = reference.differentiate(layer, tensors, torch.float32)
    assert got[0].dtype == torch.bfloat16
    torch.testing.assert_close(got, want, rtol=0.02, atol=0.03, check_dtype=False)


def test_it_follows_the_thread_count():
    # One head's sums are split by thread, so the count shows in the last bits.
    tensors, before = reference.draw(1000, batch=1, heads=1, key_heads=1), torch.get_num_threads()
    results = []
    for threads in (1, 3, 1):
        torch.set_num_threads(threads)
        results.append(
            reference.differentiate(attention, tensors, torch.float32, method="exact")[1]
        )
    torch.set_num_threads(before)
    assert torch.equal(results[0], results[2]) and not torch.equal(results[0], results[1])


def test_what_it_cannot_do_raises():
    q, k, v = (x.requires_grad_() for x in reference.draw()[:3])
    (gradient,) = torch.autograd.grad(attention(q, k, v).square().sum(), q, create_graph=True)
    with pytest.raises(NotImplementedError, match="second derivative"):
        (gradient.sum() + q.sum()).backward()
    with forward_ad.dual_level(), pytest.raises(NotImplementedError, match="forward-mode"):
        attention(forward_ad.make_dual(q, q), k, v)
    with pytest.raises(TypeError, match="frequencies requires a gradient"):
        Rope(4, frequencies=torch.ones(2, requires_grad=True))
    with pytest.raises(TypeError, match="scale requires a gradient"):
        attention(q, k, v, scale=torch.ones((), requires_grad=True))
    with pytest.raises(ValueError, match="runs on the CPU"):
        attention(q.to("meta"), k, v)


def tangent(function, x):
    return torch.func.jvp(function, (x,), (x,))[1]


@pytest.mark.parametrize("wrap", [lambda f: f, partial(torch.compile, backend="aot_eager")])
def test_no_tangent_is_dropped(wrap):
    q, k, v, _ = reference.draw(6)

    class Layer(torch.nn.Module):
        def forward(self, x):
            return attention(x, k, v)

    layer = Layer()
    exported = torch.export.export(layer, (q,), strict=False).module()
    for function in (layer, exported, lambda x: tangent(lambda y: y * layer(x), q)):
        torch.compiler.reset()
        with pytest.raises(NotImplementedError, match="forward-mode"):
            wrap(lambda x, function=function: tangent(function, x))(q)
    torch.compiler.reset()
    beside = wrap(lambda x: tangent(lambda y: y * layer(q), x))
    torch.testing.assert_close(beside(q), q * layer(q))


@pytest.mark.parametrize("method", ["exact", "polynomial"])
@pytest.mark.parametrize("poison", [torch.inf, torch.nan, 3e38])
def test_an_overflow_upstream_spoils_its_own_head_alone(method, poison):
    q, k, v, g = reference.draw(unit=True)
    run = partial(reference.differentiate, attention, dtype=torch.float32, method=method)
    want = run([q, k, 1e4 * v, g])
    g[1, 3, 7] = poison
    got = run([q, k, 1e4 * v, g])
    assert last_report().error_bounds["grad_k"] == torch.inf
    for gradient, heads in zip(want[1:], [slice(2, 4), 1, 1], strict=True):
        gradient[1, heads] = torch.nan
    torch.testing.assert_close(got, want, rtol=0, atol=0, equal_nan=True)


def test_a_grad_scaler_skips_steps_until_its_scale_fits():
    torch.manual_seed(0)
    layer, x = BoundedAttention(8, 2), torch.randn(1, 20, 8)
    optimizer, scaler = torch.optim.SGD(layer.parameters(), lr=0.01), torch.amp.GradScaler("cpu")
    before = layer.in_proj.weight.detach().clone()
    for _ in range(12):
        optimizer.zero_grad()
        with torch.autocast("cpu", torch.float16):
            scaler.scale(layer(x).float().sum()).backward()
        scaler.step(optimizer)
        scaler.update()
    assert 16 < scaler.get_scale() < 65536
    assert layer.in_proj.weight.isfinite().all() and not torch.equal(layer.in_proj.weight, before)


def test_padding_may_hold_nan():
    q, k, v, g = reference.draw()
    mask = (torch.arange(50) < torch.tensor([[50], [30]]))[:, None, None]
    want = reference.differentiate(attention, [q, k, v, g], attn_mask=mask)
    k[1, :, 30:], v[1, :, 30:] = torch.nan, torch.inf
    got = reference.differentiate(attention, [q, k, v, g], attn_mask=mask)
    torch.testing.assert_close(got, want, rtol=0, atol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_bounded_module_reaches_the_fast_path(dtype):
    torch.manual_seed(0)
    layer, x = (
        BoundedAttention(16, 2, logit_bound=2.0).to(dtype),
        50 * torch.randn(1, 4096, 16, dtype=dtype),
    )
    layer(x).sum().backward()
    assert last_report().methods == ["polynomial"] and "grad_q" in last_report().error_bounds
    assert all(weight.grad.abs().max() > 0 for weight in layer.parameters())
    q, k, v = layer.project(x[:, :600])
    want = reference.attention(q, k, v, layer.rope, is_causal=True, scale=2.0)
    torch.testing.assert_close(
        layer.attend(q, k, v, None), want, rtol=0, atol=1.1e-3 * v.abs().max().item()
    )


def test_the_default_module_uses_the_features_of_unit_vectors():
    torch.manual_seed(0)
    layer = BoundedAttention(16, 1, method="polynomial")
    tensors = [x.detach() for x in layer.project(torch.randn(1, 1500, 16))]
    tensors.append(torch.randn_like(tensors[2]))
    got = reference.differentiate(partial(layer.attend, key_mask=None), tensors, torch.float32)
    report = last_report()
    assert report.plans[0].features == 1245
    exact = partial(reference.attention, rope=layer.rope, is_causal=True, scale=8.0)
    want = reference.differentiate(exact, tensors, torch.float64)
    for name, ours, truth in zip(("out", "grad_q", "grad_k", "grad_v"), got, want, strict=True):
        assert (ours - truth).abs().max() <= report.error_bounds[name]
        assert (ours - truth).norm() <= 1e-3 * truth.norm()
