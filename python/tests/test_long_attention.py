"""The layer with local and global heads."""

import io

import pytest
import reference
import torch
from rope_grad.torch import BoundedAttention, LongAttention, last_report

KINDS = [{}, {"global_heads": 0}, {"local_heads": 0}, {"window": 1, "local_dim": 5}]


def layer_and_input(n=90, **options):
    torch.manual_seed(0)
    layer = LongAttention(32, **({"window": 20, "tolerance": 1e-7} | options)).double()
    torch.nn.init.normal_(layer.global_gain)
    return layer, torch.randn(2, n, 32, dtype=torch.float64)


def with_gradients(layer, x, **options):
    out = layer(x.requires_grad_(), **options)
    leaves = [x, *layer.parameters()]
    return out, torch.autograd.grad(out.square().sum(), leaves, materialize_grads=True)


@pytest.mark.parametrize("kind", KINDS)
def test_the_layer_is_its_definition(kind):
    layer, x = layer_and_input(**kind)
    want = with_gradients(layer, x, attend=reference.attention)
    torch.testing.assert_close(with_gradients(layer, x), want, rtol=0, atol=1e-5)


def test_global_heads_reach_the_polynomial_and_earlier_rows_ignore_later_ones():
    torch.manual_seed(0)
    layer, x = LongAttention(16, local_heads=0), torch.randn(1, 16384, 16)
    assert not layer(x).any()
    torch.nn.init.ones_(layer.global_gain)
    whole = layer(x)
    assert last_report().methods == ["polynomial"]
    assert "unit vectors" in last_report().plans[0].reason
    x[:, 9000:] = torch.randn(7384, 16)
    assert torch.equal(layer(x)[:, :9000], whole[:, :9000])


def test_padding_is_not_read_and_packed_sequences_do_not_mix():
    layer, x = layer_and_input()
    alone = [layer(x[:, :40]), layer(x[:, 40:])]
    packed = layer(x, segment_ids=(torch.arange(90) >= 40).long().expand(2, -1))
    torch.testing.assert_close(packed, torch.cat(alone, 1))
    kept = (torch.arange(90) >= 40).expand(2, -1)
    out, gradients = with_gradients(
        layer, x.masked_fill(~kept[..., None], torch.nan), key_mask=kept
    )
    torch.testing.assert_close(out[:, 40:], alone[1])
    assert all(gradient.isfinite().all() for gradient in gradients)


# Padding on the right, and padding everywhere, with runs longer than the window.
SCATTERED = torch.stack(
    [torch.arange(90) < 50, (torch.arange(90) % 45 > 24) | (torch.arange(90) % 45 == 2)]
)


@pytest.mark.parametrize("kind", KINDS)
def test_padding_is_no_distance_wherever_it_lies(kind):
    layer, x = layer_and_input(**kind)
    ids = (torch.arange(90) // 37).masked_fill(~SCATTERED, -1)
    whole, gradients = with_gradients(layer, x, key_mask=SCATTERED, segment_ids=ids)
    assert not whole[~SCATTERED].any()
    for row, real in enumerate(SCATTERED):
        alone = with_gradients(layer, x.detach()[row, real][None], segment_ids=ids[row, real])
        torch.testing.assert_close(whole[row, real], alone[0][0])
        torch.testing.assert_close(gradients[0][row, real], alone[1][0][0])
    rows, cache = [], None
    for piece in torch.arange(90).split([4, 1, 1, 50, 1, 20, 13]):
        out, cache = layer.decode(x[:, piece], cache, SCATTERED[:, piece])
        rows.append(out)
    torch.testing.assert_close(torch.cat(rows, 1), layer(x, SCATTERED), rtol=0, atol=1e-6)


@pytest.mark.filterwarnings("error")
def test_heads_out_of_the_polynomials_reach_get_a_warning():
    LongAttention(32), BoundedAttention(32, 1), LongAttention(32, global_heads=0, logit_bound=16)
    for settings in ({"logit_bound": 16}, {"global_key_dim": 32}, {"tolerance": 1e-15}):
        with pytest.warns(UserWarning, match="quadratic"):
            LongAttention(32, **settings)
    with pytest.warns(UserWarning, match="quadratic"):
        BoundedAttention(32, 1, logit_bound=16)


@pytest.mark.parametrize("kind", KINDS)
def test_decoding_gives_the_rows_of_one_call_from_a_cache_of_constant_size(kind):
    layer, x = layer_and_input(**kind)
    mask = torch.arange(90) >= torch.tensor([[0], [7]])
    rows, sizes, cache = [], [], None
    for piece in torch.arange(90).split([1, 0, 30, 1, 1, 56, 1]):
        layer.decode(-x[:, :3], cache)
        out, cache = layer.decode(x[:, piece], cache, mask[:, piece])
        rows.append(out)
        stored = sum(tensor.untyped_storage().nbytes() for tensor in cache[:4])
        sizes.append((stored, cache.stream and cache.stream.state_bytes))
    torch.testing.assert_close(torch.cat(rows, 1), layer(x, mask), rtol=0, atol=1e-6)
    assert len(set(sizes[2:])) == 1


def test_the_layer_compiles_is_saved_and_runs_in_half_precision():
    layer, x = layer_and_input(tolerance=1e-3)
    layer, x = layer.float(), x.float()
    want = with_gradients(layer, x)
    torch.testing.assert_close(
        with_gradients(torch.compile(layer, backend="aot_eager", fullgraph=True), x),
        want,
        rtol=1e-3,
        atol=1e-4,
    )
    padded = torch.compile(layer, backend="aot_eager", fullgraph=True)(x, SCATTERED)
    torch.testing.assert_close(padded, layer(x, SCATTERED))
    file = io.BytesIO()
    torch.save(layer, file)
    file.seek(0)
    assert torch.equal(torch.load(file, weights_only=False)(x), want[0])
    with torch.autocast("cpu", torch.bfloat16):
        halves = [layer(x), layer.decode(x)[0]]
    for out in (*halves, layer.bfloat16()(x.bfloat16())):
        assert out.dtype == torch.bfloat16
        torch.testing.assert_close(out.float(), want[0], rtol=0, atol=0.05)


def test_bad_arguments_are_named():
    for options in ({"window": 0}, {"logit_bound": 0}, {"local_heads": 0, "global_heads": 0}):
        with pytest.raises(ValueError, match=next(iter(options))):
            LongAttention(32, **options)
    layer, x = layer_and_input()
    with pytest.raises(ValueError, match="x must be"):
        layer(x[0])
    with pytest.raises(ValueError, match="key_mask"):
        layer(x, torch.ones(2, 5))
    with pytest.raises(ValueError, match="cache"):
        layer.decode(x[:1], layer.decode(x)[1])
