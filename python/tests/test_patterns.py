"""Windows, segments and the log-sum-exp, from PyTorch, NumPy and the command."""

import json
from functools import partial

import numpy as np
import pytest
import reference
import rope_grad
import torch
from rope_grad import Rope
from rope_grad.torch import attention, last_report
from test_files import run

IDS = torch.stack([torch.arange(600) // 170 % 2, (torch.arange(600) >= 1).long()])
PATTERNS = [
    ("exact", {"window_size": (40, 3)}),
    ("exact", {"window_size": (0, -1), "is_causal": True, "segment_ids": IDS}),
    ("polynomial", {"window_size": (-1, 9)}),
    ("polynomial", {"segment_ids": IDS}),
    ("polynomial", {"segment_ids": IDS, "is_causal": True, "key_mask": IDS.flip(0) == 0}),
]


def draw_with_lse(n=600):
    """The last column of the upstream gradient is that of the log-sum-exp."""
    q, k, v, g = reference.draw(n, d=4, dv=6, unit=True)
    return q, k, v[..., :5], g


@pytest.mark.parametrize(("method", "options"), PATTERNS)
def test_both_results_and_their_gradients_keep_their_bounds(method, options):
    options = options | {"rope": Rope(4), "scale": 1.5}
    differentiate = partial(reference.differentiate, tensors=draw_with_lse(), **options)
    want = differentiate(reference.with_lse(reference.attention))
    got = differentiate(reference.with_lse(attention), method=method, tolerance=1e-7)
    bounds = last_report().error_bounds
    assert last_report().methods == [method] and bounds["lse"] <= 1.001e-7
    assert reference.error(got[0][..., -1], want[0][..., -1]) <= bounds["lse"] + 1e-13
    torch.testing.assert_close(got, want, rtol=0, atol=1e-6)


def test_a_loss_may_use_the_log_sum_exp_alone_and_some_of_the_inputs():
    q, k, v, _ = reference.draw(6, 9, unit=True)

    def lse(k):
        return attention(q, k, v, window_size=(2, 1), return_lse=True)[1]

    assert torch.autograd.gradcheck(lse, k.requires_grad_())


def test_the_log_sum_exp_has_the_leading_axes_of_the_output_and_at_least_f32():
    for shape in [(9, 4), (3, 9, 4), (2, 1, 3, 9, 4)]:
        x = torch.ones(shape, dtype=torch.bfloat16)
        out, lse = attention(x, x, x, return_lse=True)
        assert out.dtype == torch.bfloat16
        torch.testing.assert_close(lse, torch.full(shape[:-1], 2 + np.log(9), dtype=torch.float32))


def test_all_three_compile_and_export():
    class Layer(torch.nn.Module):
        def forward(self, q, k, v):
            ids = (torch.arange(k.shape[2]) % 20 == 0).cumsum(0)
            return reference.with_lse(attention)(q, k, v, window_size=(7, 2), segment_ids=ids)

    tensors = draw_with_lse(70)
    want = reference.differentiate(Layer(), tensors)
    exported = torch.export.export(Layer(), tensors[:3]).module()
    for variant in (
        torch.compile(Layer(), backend="aot_eager", fullgraph=True, dynamic=True),
        exported,
    ):
        torch.testing.assert_close(reference.differentiate(variant, tensors), want)


def test_numpy_and_the_command_agree_with_pytorch(tmp_path):
    tensors = draw_with_lse()
    options = {"window_size": (30, -1), "segment_ids": IDS, "rope": Rope(4)}
    both, *gradients = reference.differentiate(reference.with_lse(attention), tensors, **options)
    want = dict(zip(["grad_q", "grad_k", "grad_v"], gradients, strict=True))
    want |= {"out": both[..., :-1], "lse": both[..., -1]}
    q, k, v, g = (tensor[0].numpy() for tensor in tensors)
    # These ids are equal once rounded to f64.
    ids = IDS[0].numpy().astype("u8") + np.uint64(2**63)
    given = {"q": q, "k": k, "v": v, "grad_out": g[..., :-1], "grad_lse": g[..., -1]}
    given["segment_ids"] = ids
    np.savez(tmp_path / "in.npz", **given)
    flags = ["--window-size", "30,-1", "--return-lse", "--json"]
    done = run("attend", tmp_path / "in.npz", "-o", tmp_path / "out.npz", *flags)
    assert "lse" in json.loads(done.stdout)["error_bounds"]
    arrays = rope_grad.attend(**given, window_size=(30, -1), rope=Rope(4), return_lse=True)
    for got in (arrays, np.load(tmp_path / "out.npz")):
        assert got.keys() == want.keys()
        assert all(reference.error(got[name], want[name][0]) <= 1e-12 for name in want)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (ValueError, {"window_size": (-2, 0)}),
        (TypeError, {"window_size": 4}),
        (TypeError, {"window_size": (1.5, 0)}),
        (ValueError, {"window_size": (3, 0), "method": "polynomial"}),
        (ValueError, {"segment_ids": IDS}),
        (TypeError, {"segment_ids": torch.zeros(50)}),
    ],
)
def test_a_bad_option_is_named(kind, options):
    tensors = reference.draw(unit=True)[:3]
    for front in (attention, rope_grad.attend):
        with pytest.raises(kind, match=next(iter(options))):
            front(*tensors, **options)
