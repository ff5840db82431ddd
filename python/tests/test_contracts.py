"""Whatever PyTorch's own attention takes part in, ours does too."""

import subprocess
import sys

import pytest
import reference
import torch
from rope_grad.torch import _functional, _private_api, attention, last_report
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.nn.functional import scaled_dot_product_attention
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.flop_counter import FlopCounterMode, sdpa_backward_flop_count


def draw(dtype=torch.float32):
    return [x.to(dtype) for x in reference.draw(20, 30, d=16, key_heads=4)]


def trained(tensors):
    return [x.detach().requires_grad_() for x in tensors[:3]]


class Layer(torch.nn.Module):
    def forward(self, q, k, v):
        return attention(q, k, v)


class Watching(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = set()

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        self.names.add(operator.name())
        return operator(*args, **(kwargs or {}))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
def test_every_storage_of_the_caller_stays_resizable(dtype):
    q, k, v, grad_out = draw(dtype)
    floats = {"key_bias": torch.zeros(2, 4, 30), "log_decay": torch.zeros(2, 4, 30)}
    floats |= {"sinks": torch.zeros(4), "attn_mask": torch.zeros(20, 30)}
    options = {name: x.to(dtype).requires_grad_() for name, x in floats.items()}
    options |= {"key_mask": torch.ones(2, 30, dtype=torch.bool)}
    options |= {"segment_ids": torch.zeros(2, 30, dtype=torch.int64)}
    attention(*trained([q, k, v]), is_causal=True, **options).backward(grad_out)
    for tensor in (q, k, v, grad_out, *options.values()):
        tensor.untyped_storage().resize_(0)
        assert tensor.untyped_storage().size() == 0


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("step", [1, 2])
def test_every_half_is_read_as_its_own_value(dtype, step):
    values = torch.arange(-(2**15), 2**15).to(torch.int16).view(dtype)
    values = (
        values[values.isfinite()].repeat_interleave(step).view(-1, 1, 1, 16 * step)[..., ::step]
    )
    zeros = torch.zeros_like(values)
    for query in (zeros, zeros.clone().requires_grad_()):
        torch.testing.assert_close(attention(query, zeros, values), values, rtol=0, atol=0)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("poison", [torch.nan, torch.inf])
def test_a_half_that_is_not_finite_is_named(dtype, poison):
    q, k, v, _ = draw(dtype)
    k[1, 2, 3, 4] = poison
    with pytest.raises(ValueError, match="k is not finite"):
        attention(q, k, v)


@pytest.mark.skipif(torch.__version__ < "2.7", reason="its compiled autograd has another interface")
@pytest.mark.parametrize("is_observed", [False, True])
def test_compiled_autograd_gives_the_same_gradients(is_observed, monkeypatch):
    *inputs, grad_out = tensors = draw()
    want = reference.differentiate(attention, tensors, torch.float32)[1:]
    monkeypatch.setattr(_functional, "is_observed", lambda *_: is_observed)
    out = attention(*(inputs := trained(inputs)))
    torch.compiler.reset()
    with torch._dynamo.compiled_autograd._enable(torch.compile(backend="aot_eager")):
        out.backward(grad_out)
    torch.testing.assert_close([x.grad for x in inputs], want, rtol=0, atol=0)


def test_a_cache_from_inference_mode_serves_a_trained_query():
    q, k, v, grad_out = draw()
    want = reference.differentiate(lambda q: attention(q, k, v), [q, grad_out], torch.float32)
    with torch.inference_mode():
        cache = k.clone(), v.clone()
    got = reference.differentiate(lambda q: attention(q, *cache), [q, grad_out], torch.float32)
    torch.testing.assert_close(got, want, rtol=0, atol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_exported_program_obeys_autocast_as_the_layer_does(dtype):
    inputs = tuple(draw(dtype)[:3])
    exported = torch.export.export(Layer(), inputs).module()
    for is_enabled in (True, False):
        with torch.autocast("cpu", torch.bfloat16, enabled=is_enabled):
            got = exported(*inputs)
            assert got.dtype == scaled_dot_product_attention(*inputs).dtype
            torch.testing.assert_close(got, Layer()(*inputs), rtol=0, atol=0)


def test_meta_tensors_give_the_shapes_of_both_passes():
    inputs = trained([x.to("meta") for x in reference.draw(20, 30, dv=5)])
    out = attention(*inputs, is_causal=True)
    assert out.is_meta and out.shape == (2, 4, 20, 5)
    assert [x.shape for x in torch.autograd.grad(out.sum(), inputs)] == [x.shape for x in inputs]


def test_the_flop_counter_counts_as_for_pytorch():
    inputs = trained(draw())
    with FlopCounterMode(display=False) as theirs, sdpa_kernel(SDPBackend.MATH):
        scaled_dot_product_attention(*inputs)
    with FlopCounterMode(display=False) as forward:
        out = attention(*inputs)
    with FlopCounterMode(display=False) as backward:
        out.sum().backward()
    assert forward.get_total_flops() == theirs.get_total_flops() > 0
    shapes = [x.shape for x in (out, *inputs)]
    assert backward.get_total_flops() == sdpa_backward_flop_count(*shapes)


def test_a_mode_sees_whichever_pass_runs_under_it():
    out = attention(*trained(draw()))
    with Watching() as backward:
        out.sum().backward()
    with Watching() as forward:
        attention(*draw()[:3])
    assert "rope_grad::attend_backward" in backward.names and "rope_grad::attend" in forward.names


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_without_a_private_name_the_operator_gives_the_same_bits_and_bounds(dtype, monkeypatch):
    def run():
        results = reference.differentiate(attention, draw(), dtype, is_causal=True, softcap=3.0)
        return results, last_report().total_bounds

    want, bounds = run()
    with monkeypatch.context() as patch:
        patch.delattr(torch._C, "_has_storage")
        fallback = _private_api._if_usable(_private_api.is_observed)
    assert fallback(want[0]) and not _private_api.is_observed(want[0])
    monkeypatch.setattr(_functional, "is_observed", fallback)
    got, same_bounds = run()
    torch.testing.assert_close(got, want, rtol=0, atol=0)
    assert same_bounds == bounds


def test_training_does_not_import_the_compiler():
    program = """
import sys, torch
from rope_grad.torch import attention
x = torch.randn(1, 2, 9, 16, requires_grad=True)
attention(x, x, x, dropout_p=0.1).sum().backward()
sys.exit("torch._dynamo" in sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)
