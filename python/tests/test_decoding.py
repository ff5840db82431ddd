"""Calls with few queries and no gradient."""

from unittest import mock

import pytest
import reference
import torch
from rope_grad.torch import _functional, _operator, attention, last_report

MASK = torch.arange(3000) >= torch.tensor([[0], [700]])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"is_causal": True, "query_offset": 2998, "key_mask": MASK, "scale": 0.3},
        {"window_size": (900, 0), "query_offset": 2998},
        {"attn_mask": MASK[:, None, None].double().log()},
        {"sinks": torch.arange(4.0)},
        {"softcap": 2.0},
        {"key_bias": torch.arange(3000.0).sin()[None, None]},
        {"is_causal": True, "query_offset": 2998, "log_decay": torch.full((1, 1, 3000), -1 / 512)},
    ],
)
@pytest.mark.parametrize("by_token", [False, True])
def test_a_cache_is_read_once_and_needs_no_operator(options, by_token):
    q, k, v, _ = reference.draw(2, 3000, d=32, dv=16)
    want = reference.attention(q, k, v, **options)
    if by_token:
        k, v = (x.transpose(1, 2).contiguous().transpose(1, 2) for x in (k, v))
    with mock.patch.object(_operator, "forward_op", wraps=_operator.forward_op) as operator:
        got = attention(q.float(), k.float(), v.float(), **options)
    assert not operator.called
    assert all("read just once" in plan.reason for plan in last_report().plans)
    torch.testing.assert_close(got.double(), want, rtol=0, atol=1e-6)


def test_the_short_way_keeps_autocast_broadcasting_and_errors():
    q, k, v, _ = (x.float() for x in reference.draw(1, 50, d=16))
    with torch.autocast("cpu", torch.bfloat16):
        assert attention(q, k, v).dtype == torch.bfloat16
    assert attention(q[:1, :1], k, v).shape == (2, 2, 1, 16)
    with pytest.raises(ValueError, match="v is not finite"):
        attention(q, k, v.log())
    with pytest.raises(TypeError, match="scale requires a gradient"):
        attention(q, k, v, scale=torch.ones((), requires_grad=True))
    with pytest.raises(TypeError, match="tolerance"):
        attention(q, k, v, tolerance=None)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32, torch.float64])
def test_any_call_without_gradients_gives_the_bits_of_the_operator(dtype):
    q, k, v, _ = (x.to(dtype) for x in reference.draw(40, 40, d=16))
    with mock.patch.object(_operator, "forward_op", wraps=_operator.forward_op) as operator:
        got = attention(q, k, v, is_causal=True)
        assert not operator.called
        with mock.patch.object(_functional, "is_observed", lambda *_: True):
            want = attention(q, k, v, is_causal=True)
        assert operator.called
    torch.testing.assert_close(got, want, rtol=0, atol=0)


def test_a_scale_that_changes_in_place_is_read_again():
    q, k, v, _ = reference.draw(1, 40, d=16)
    scale = torch.tensor(0.5)
    for value in (0.5, 0.25):
        got = attention(q, k, v, scale=scale.fill_(value))
        torch.testing.assert_close(got, reference.attention(q, k, v, scale=value))


def test_a_program_exported_for_inference_still_trains():
    tensors = reference.draw(1, 300, d=16)

    class Layer(torch.nn.Module):
        def forward(self, q, k, v):
            return attention(q, k, v)

    exported = torch.export.export(Layer(), tensors[:3]).module()
    want = reference.differentiate(reference.attention, tensors)
    torch.testing.assert_close(reference.differentiate(exported, tensors), want)
