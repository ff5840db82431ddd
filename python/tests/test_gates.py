"""A key bias and forget gates, from PyTorch, NumPy and the command."""

import json

import numpy as np
import pytest
import reference
import rope_grad
import torch
from rope_grad import Rope
from rope_grad.torch import attention, last_report
from test_files import run

NAMES = ["out", "grad_q", "grad_k", "grad_v", "grad_key_bias", "grad_log_decay"]
gated = reference.with_gates(attention)


@pytest.mark.parametrize("method", ["exact", "polynomial"])
@pytest.mark.parametrize("axes", [[(2, 2), (1, 4)], [(1, 1), (2, 2)]])
def test_every_gradient_keeps_its_bound(method, axes):
    tensors = reference.draw_gated(600, *axes)
    options = {"rope": Rope(4), "scale": 1.5, "method": method}
    want = reference.differentiate(reference.with_gates(reference.attention), tensors, **options)
    got = reference.differentiate(gated, tensors, tolerance=1e-7, **options)
    for name, ours, truth in zip(NAMES, got, want, strict=True):
        assert reference.error(ours, truth) <= min(last_report().error_bounds[name], 1e-5) + 1e-10


def test_the_report_gives_the_share_of_pairs():
    q, k, v, _ = reference.draw(2000, batch=1, heads=2, unit=True)
    attention(q, k, v, log_decay=torch.tensor([[-1.0], [0.0]]), is_causal=True, method="exact")
    short, long = last_report().plans
    assert 0.03 < short.pairs_read < 0.06 and long.pairs_read == 1
    assert "% of the pairs" in str(short)


@pytest.mark.parametrize("leading", [(), (3,), (2, 3), (2, 5, 3)])
def test_gates_broadcast_over_any_leading_axes(leading):
    torch.manual_seed(0)
    q, k, v = torch.randn(3, *leading, 20, 4, dtype=torch.float64)
    for rank in range(len(leading) + 2):
        bias = torch.randn((*leading, 20)[len(leading) + 1 - rank :], dtype=torch.float64)
        mask = bias.requires_grad_().expand(*leading, 20)[..., None, :]
        outs = attention(q, k, v, key_bias=bias), (q @ k.mT / 2 + mask).softmax(-1) @ v
        torch.testing.assert_close(*([out, *torch.autograd.grad(out, bias, v)] for out in outs))
    with pytest.raises(ValueError, match="key_bias"):
        attention(q, k, v, key_bias=q)


def test_gates_compile_and_export():
    class Layer(torch.nn.Module):
        def forward(self, *tensors):
            return gated(*tensors)

    tensors = reference.draw_gated(70)
    want = reference.differentiate(Layer(), tensors)
    exported = torch.export.export(Layer(), tensors[:5]).module()
    for variant in (
        torch.compile(Layer(), backend="aot_eager", fullgraph=True, dynamic=True),
        exported,
    ):
        torch.testing.assert_close(reference.differentiate(variant, tensors), want)


def test_an_overflow_gives_nan_to_the_gates_too():
    *inputs, g = reference.draw_gated(20, (2, 2), (2, 2))
    g[1, 0, 3, 0] = torch.inf
    for gradient in reference.differentiate(gated, [*inputs, g])[4:]:
        assert gradient[1, 0].isnan().all() and gradient[0].isfinite().all()


def test_numpy_streams_and_the_command_agree_with_pytorch(tmp_path):
    q, k, v, bias, _, g = reference.draw_gated(300)
    tensors = q[:1], k[:1], v[:1], bias[:1], torch.full((1, 1, 1), -0.25), g[:1]
    want = dict(zip(NAMES, reference.differentiate(gated, tensors, rope=Rope(4)), strict=True))
    names = ["q", "k", "v", "key_bias", "log_decay", "grad_out"]
    given = {name: tensor[0].numpy() for name, tensor in zip(names, tensors, strict=True)}
    given["log_decay"] = given["log_decay"][0]
    np.savez(tmp_path / "in.npz", **given)
    done = run("attend", tmp_path / "in.npz", "-o", tmp_path / "out.npz", "--causal", "--json")
    assert sorted(json.loads(done.stdout)["error_bounds"]) == sorted(NAMES)
    for got in (
        rope_grad.attend(**given, causal=True, rope=Rope(4)),
        np.load(tmp_path / "out.npz"),
    ):
        assert got.keys() == want.keys() and got["grad_log_decay"].shape == (1,)
        assert all(np.abs(got[name] - want[name][0].numpy()).max() <= 1e-11 for name in want)

    stream = rope_grad.Stream(logit_bound=0.5, rope=Rope(4), tolerance=1e-8)
    for piece in (slice(0, 1), slice(1, 300)):
        *rows, own_bias = (given[name][:, piece] for name in names[:4])
        out = stream.push(*rows, key_bias=own_bias, log_decay=-0.25)
        assert reference.error(out, want["out"][0, :, piece]) <= 1e-7


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (ValueError, "key_bias", torch.tensor(torch.nan)),
        (ValueError, "key_bias", torch.tensor(torch.inf)),
        (ValueError, "key_bias", torch.zeros(2, 3, 50)),
        (TypeError, "key_bias", torch.zeros(50, dtype=torch.long)),
        (ValueError, "log_decay", torch.tensor(1e-9)),
        (ValueError, "log_decay", torch.tensor(torch.nan)),
    ],
)
def test_a_bad_gate_is_named(kind, name, value):
    tensors = reference.draw()[:3]
    with pytest.raises(kind, match=name):
        attention(*tensors, is_causal=True, **{name: value})
    with pytest.raises(kind, match=name):
        rope_grad.attend(*tensors, causal=True, **{name: value})
