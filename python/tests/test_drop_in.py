"""The arguments of PyTorch's own function, against it; and caps and sinks."""

import itertools
from functools import partial

import numpy as np
import pytest
import reference
import rope_grad
import torch
from rope_grad.torch import attention, last_report
from rope_grad.torch._prepare import by_kind, prepare
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.nn.attention.bias import causal_lower_right, causal_upper_left
from torch.nn.functional import scaled_dot_product_attention
from torch.utils.checkpoint import checkpoint

pytorch = sdpa_kernel(SDPBackend.MATH)(scaled_dot_product_attention)


def drawn(*shapes):
    generator = torch.Generator().manual_seed(0)
    return [torch.randn(shape, dtype=torch.float64, generator=generator) for shape in shapes]


def assert_same(inputs, **options):
    tensors = [*inputs, *drawn(pytorch(*inputs, **options).shape)]
    want = reference.differentiate(pytorch, tensors, **options)
    torch.testing.assert_close(reference.differentiate(attention, tensors, **options), want)


@pytest.mark.parametrize(
    "leading",
    [
        [(), (), ()],
        [(3,), (3,), (3,)],
        [(3,), (), ()],
        [(), (3,), (3,)],
        [(3,), (2, 3), (2, 3)],
        [(2, 1), (1, 3), (2, 1)],
        [(2, 3), (2, 1), (3,)],
        [(2, 1, 3), (4, 3), (1, 1, 1)],
        [(0, 3), (0, 3), (1, 3)],
    ],
    ids=str,
)
def test_inputs_and_masks_broadcast(leading):
    inputs = drawn((*leading[0], 9, 4), (*leading[1], 11, 4), (*leading[2], 11, 5))
    inputs = [x.mT.contiguous().mT for x in inputs]
    assert_same(inputs, is_causal=True, scale=0.3)
    full = (*torch.broadcast_shapes(*leading[:2]), 9, 11)
    for kept in itertools.product([False, True], repeat=len(full)):
        (mask,) = drawn(tuple(size if keeps else 1 for size, keeps in zip(full, kept, strict=True)))
        assert_same([*inputs, mask])
        assert_same(inputs, attn_mask=(mask > -0.5).expand(full))
        assert_same(
            inputs, attn_mask=mask.mT.contiguous().mT[(0,) * (len(full) - 2)] if all(full) else mask
        )


def test_keys_and_values_may_be_grouped_differently():
    assert_same(drawn((2, 6, 9, 4), (2, 2, 11, 4), (2, 3, 11, 5)), enable_gqa=True)


@pytest.mark.filterwarnings("ignore:Lower right")
@pytest.mark.parametrize("triangle", [causal_lower_right, causal_upper_left])
@pytest.mark.parametrize("queries", [5, 11, 14])
def test_causal_biases(triangle, queries):
    inputs = drawn((2, queries, 4), (2, 11, 4), (2, 11, 4))
    bias = triangle(queries, 11)
    torch.testing.assert_close(attention(*inputs, bias), pytorch(*inputs, bias._materialize()))
    with pytest.raises(ValueError, match="attn_mask"):
        attention(*inputs, triangle(queries, 12))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
def test_a_mask_has_a_type_of_its_own(dtype):
    *inputs, mask = drawn((2, 9, 4), (2, 9, 4), (2, 9, 4), (9, 9))
    mask = mask.to(dtype).requires_grad_()
    mask.data[3] = torch.finfo(dtype).min
    got, want = (
        f(*inputs, cast(mask))
        for f, cast in ((attention, torch.clone), (pytorch, torch.Tensor.double))
    )
    torch.testing.assert_close(got, want)
    torch.testing.assert_close(
        *(torch.autograd.grad(out.square().sum(), mask) for out in (got, want))
    )


def test_a_mask_by_key_keeps_the_polynomial_and_is_never_written_out():
    n = 2**17
    q, k, v, _ = (
        x.float() for x in reference.draw(n, d=2, dv=1, batch=1, heads=1, key_heads=1, unit=True)
    )
    bias = torch.randn(n).bfloat16()
    for mask, same in ((bias, {"key_bias": bias}), (bias > 0, {"key_mask": bias > 0})):
        got = attention(q, k, v, mask.expand(1, 1, n, n))
        assert last_report().methods == ["polynomial"]
        assert torch.equal(got, attention(q, k, v, **same))


def test_a_trained_mask_whose_rows_agree_gets_every_gradient():
    *inputs, g = drawn(*[(1, 2, 9, 4)] * 4)
    mask = torch.arange(9.0).double().expand(9, 9)
    want = reference.differentiate(pytorch, [*inputs, mask, g])

    class Layer(torch.nn.Module):
        def forward(self, q, k, v, mask):
            return attention(q, k, v, mask)

    exported = torch.export.export(Layer(), (*inputs, mask)).module()
    for function in (attention, exported):
        torch.testing.assert_close(reference.differentiate(function, [*inputs, mask, g]), want)


def everything(function, q, k, v, mask, sinks, **options):
    return function(q, k, v, attn_mask=mask, sinks=sinks, softcap=2.0, is_causal=True, **options)


def with_mask_and_sinks():
    q, k, v, g = reference.draw(60, dv=3)
    return [q, k, v, *drawn((4, 60, 60), (4,)), g]


def test_a_cap_sinks_and_a_mask_in_torch_and_numpy():
    tensors = with_mask_and_sinks()
    want = reference.differentiate(partial(everything, reference.attention), tensors)
    ours = partial(everything, attention)
    for function in (ours, torch.compile(ours, fullgraph=True, backend="aot_eager")):
        torch.testing.assert_close(reference.differentiate(function, tensors), want)
    q, k, v, mask, sinks, g = (x.numpy() for x in tensors)
    options = {"attn_mask": mask, "sinks": sinks, "softcap": 2.0, "causal": True}
    got = rope_grad.attend(q, k, v, g, trains_mask=True, **options)
    assert list(got) == ["out", "grad_q", "grad_k", "grad_v", "grad_sinks", "grad_attn_mask"]
    torch.testing.assert_close(
        [torch.from_numpy(x) for x in got.values()], [*want[:4], want[5], want[4]]
    )
    assert "grad_attn_mask" not in rope_grad.attend(q, k, v, g, **options)


def test_opcheck_with_every_slot_in_use():
    q, k, v, mask, sinks = (x.float().requires_grad_() for x in with_mask_and_sinks()[:5])
    options = {
        "attn_mask": mask.detach().half().requires_grad_(),
        "sinks": sinks,
        "softcap": 2.0,
        "dropout_p": 0.2,
    }
    arguments = tuple(prepare(q, k, v, *by_kind(options)).arguments().values())
    assert set(torch.library.opcheck(torch.ops.rope_grad.attend, arguments).values()) == {"SUCCESS"}


def test_dropout_follows_the_generator_in_every_mode():
    def two_layers(q, k, v):
        return attention(q, k, v, None, 0.3) - attention(q, k, v, None, 0.3)

    def run(function, seed=0):
        torch.manual_seed(seed)
        return reference.differentiate(function, reference.draw(), torch.float32)

    want = run(two_layers)
    assert want[0].abs().mean() > 0.05 and not torch.equal(run(two_layers, 1)[0], want[0])
    recomputed = [partial(checkpoint, two_layers, use_reentrant=False)]
    compiled = [
        torch.compile(f, fullgraph=True) for f in (two_layers, lambda *x: recomputed[0](*x))
    ]
    for function in (*recomputed, *compiled):
        torch.testing.assert_close(run(function), want)
    q, k, v, _ = reference.draw()
    assert not attention(q, k, v, None, 1.0).any()


@pytest.mark.parametrize(
    ("backend", "budget"), [("aot_eager", 0.3), ("aot_eager", 0.0), ("inductor", 0.0)]
)
def test_both_passes_drop_alike_when_the_compiler_recomputes(backend, budget):
    def twice(q, k, v):
        return attention(2 * q, k, v, None, 0.3).sin() + attention(q, k, v, None, 0.3)

    def run(function):
        torch.manual_seed(0)
        return [reference.differentiate(function, reference.draw()) for _ in range(2)]

    torch.compiler.reset()
    with torch._functorch.config.patch(activation_memory_budget=budget):
        got = run(torch.compile(twice, backend=backend, fullgraph=True))
    torch.testing.assert_close(got, run(twice))


def test_any_byte_but_zero_is_true_in_a_mask():
    q, k, v, _ = reference.draw()
    flags = torch.rand(2, 1, 50, 50, generator=torch.Generator().manual_seed(0)) > 0.5
    odd = (flags * torch.arange(1, 251, 5)).byte().view(torch.bool)
    for name, part in [
        ("attn_mask", np.s_[:]),
        ("attn_mask", np.s_[:, :, :1]),
        ("key_mask", np.s_[:, 0, 0]),
    ]:
        want = attention(q, k, v, **{name: flags[part]})
        assert torch.equal(attention(q, k, v, **{name: odd[part]}), want)
        assert np.array_equal(rope_grad.attend(q, k, v, **{name: odd[part].numpy()}).out, want)


def test_a_cap_of_zero_is_none():
    q, k, v, _ = reference.draw(unit=True)
    capped = attention(q, k, v, softcap=0.0, method="polynomial")
    assert torch.equal(capped, attention(q, k, v, method="polynomial"))


def test_positions_without_a_rope_get_a_warning():
    q, k, v, _ = reference.draw(unit=True)
    for call in (
        partial(attention, q_positions=torch.arange(50)),
        partial(rope_grad.attend, k_positions=np.arange(50)),
        partial(rope_grad.Stream(logit_bound=1.0).push, positions=np.arange(50)),
    ):
        with pytest.warns(UserWarning, match="no rope"):
            call(q, k, v)


def test_dropout_in_numpy_takes_a_seed_or_draws_one():
    def out(**seed):
        return rope_grad.attend(*reference.draw()[:3], dropout_p=0.5, **seed).out

    assert np.array_equal(out(dropout_seed=2**64 - 1), out(dropout_seed=2**64 - 1))
    assert not np.array_equal(out(), out())


def test_function_transforms():
    *inputs, g = with_mask_and_sinks()
    for axes in [(0, 0, 0, None, None), (None, None, None, 0, 0), (1, None, 1, None, 0)]:
        stacked = [
            x if axis is None else torch.stack([x, -x, x / 2], axis)
            for x, axis in zip(inputs, axes, strict=True)
        ]
        results = []
        for function in (partial(everything, f) for f in (attention, reference.attention)):
            each = torch.func.grad(lambda *x, f=function: (f(*x) * g).sum(), tuple(range(5)))
            _, pull_back = torch.func.vjp(torch.vmap(function, axes), *stacked)
            rows = torch.func.jacrev(lambda q, f=function: f(q, *inputs[1:])[0, 0, -1])(inputs[0])
            results.append(
                [torch.vmap(each, axes)(*stacked), pull_back(torch.stack([g] * 3)), rows]
            )
        torch.testing.assert_close(*results)
    q, k, v = inputs[:3]
    assert torch.vmap(lambda q: attention(q, k, v))(q[None][:0]).shape == (0, *g.shape)
    first = torch.func.grad(lambda q: attention(q, k, v).square().sum())
    with pytest.raises(NotImplementedError, match="second derivative"):
        torch.func.grad(lambda q: first(q).sum())(q)


def test_a_transform_hands_its_value_on_to_ordinary_autograd():
    q, k, v, _ = reference.draw(9)
    results = []
    for function in (attention, partial(pytorch, enable_gqa=True)):
        mask = torch.zeros(9, 9, dtype=torch.float64, requires_grad=True)
        gradient, loss = torch.func.grad_and_value(
            lambda q, f=function, m=mask: f(q, k, v, m).square().sum()
        )(q)
        results.append([gradient, torch.autograd.grad(loss, mask)])
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("randomness", ["same", "different"])
def test_dropout_obeys_the_randomness_of_vmap(randomness):
    q, k, v, _ = reference.draw()
    each = torch.func.grad(lambda q: attention(q, k, v, dropout_p=0.5).square().sum())
    first, second = torch.vmap(each, randomness=randomness)(torch.stack([q, q]))
    assert torch.equal(first, second) == (randomness == "same")


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (TypeError, {"attn_mask": torch.ones(50, 50, dtype=torch.long)}),
        (ValueError, {"attn_mask": torch.ones(3, 50, 50)}),
        (ValueError, {"attn_mask": torch.ones(1, 1, 1, 50, 50)}),
        (ValueError, {"attn_mask": torch.full((50,), torch.inf)}),
        (ValueError, {"attn_mask": torch.eye(50), "method": "polynomial"}),
        (ValueError, {"sinks": torch.ones(4, 1)}),
        (TypeError, {"sinks": torch.ones(4, dtype=torch.long)}),
        (ValueError, {"softcap": -1.0}),
        (TypeError, {"query_offset": 1.5}),
        (TypeError, {"query_offset": torch.tensor(1.5)}),
        (ValueError, {"query_offset": 2**70}),
        (ValueError, {"window_size": (2**70, 0)}),
        (TypeError, {"window_size": (1j, 0)}),
        (TypeError, {"memory_limit": 0.5}),
        (ValueError, {"memory_limit": -(2**70)}),
        (ValueError, {"scale": 10**400}),
        (ValueError, {"dropout_p": 1.5}),
        (ValueError, {"dropout_p": -0.5}),
    ],
)
def test_a_bad_option_is_named(kind, options):
    for front in (attention, rope_grad.attend):
        with pytest.raises(kind, match=next(iter(options))):
            front(*reference.draw(unit=True)[:3], **options)
