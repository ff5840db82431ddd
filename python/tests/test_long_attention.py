"""The layer with local and global heads."""

import io

import candle_layers
import pytest
import reference
import torch
from rope_grad import Rope
from rope_grad.torch import BoundedAttention, LongAttention, last_report
from safetensors.torch import load_file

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


@pytest.mark.parametrize("kind", [*KINDS, *({"causal": False} | kind for kind in KINDS)])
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
    with pytest.raises(TypeError, match="causal"):
        LongAttention(32, causal="no")
    with pytest.raises(ValueError, match="causal=False"):
        LongAttention(32, causal=False).decode(x)


def test_an_encoder_sees_both_sides_and_skips_padding():
    local, x = layer_and_input(causal=False, global_heads=0)
    (reached,) = torch.autograd.grad(local(x.requires_grad_())[0, 45].sum(), x)
    assert reached[0].any(1).nonzero().flatten().tolist() == list(range(45 - 19, 45 + 20))
    layer, x = layer_and_input(causal=False)
    out, (of_x, of_lags, *_) = with_gradients(layer, x, key_mask=SCATTERED)
    assert of_lags.shape == (3, 39) and of_lags.all() and not of_x[~SCATTERED].any()
    for row, real in enumerate(SCATTERED):
        torch.testing.assert_close(out[row, real], layer(x[row, real][None])[0])
    assert torch.autograd.grad(layer(x)[0, 0].sum(), x)[0][0, -1].any()
    packed = layer(x, segment_ids=torch.arange(90) // 40)
    torch.testing.assert_close(packed, torch.cat([layer(part) for part in x.split(40, 1)], 1))
    compiled = torch.compile(layer, backend="aot_eager", fullgraph=True)
    torch.testing.assert_close(compiled(x), layer(x))
    want = layer(x).float()
    torch.testing.assert_close(layer.bfloat16()(x.bfloat16()).float(), want, rtol=0, atol=0.05)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "options", [{}, {"causal": False}, {"global_heads": 5}, {"global_heads": 0}]
)
def test_the_start_for_recall_survives_a_reset_and_its_weights_fit_a_plain_layer(options):
    with torch.device("meta"):
        layer = LongAttention.for_recall(32, **options)
    layer.to_empty(device="cpu").apply(lambda module: module.reset_parameters())
    heads = options.get("global_heads", 24)
    is_zero = ~layer.in_proj.weight.any(1)
    assert is_zero.sum() == is_zero.flip(0)[:heads].sum() == heads
    assert layer.global_gain.tolist() == pytest.approx([0.1] * heads)
    sizes = {"global_heads": 24, "global_key_dim": 3, "global_value_dim": 3, "logit_bound": 8}
    plain, x = LongAttention(32, **sizes | options), torch.randn(1, 40, 32)
    plain.load_state_dict(layer.state_dict())
    assert torch.equal(plain(x), layer(x))


ROPES = [
    Rope(12),
    Rope(6, 30.0),
    Rope(12, layout="interleaved"),
    Rope(12, attention_factor=1.3),
    None,
]


@pytest.mark.parametrize("seed", range(15))
def test_token_after_token_gives_the_rows_of_the_definition(seed):
    window, gain = (2, 70, 2**40)[seed % 3], (1, 30)[seed % 2]
    layer, _ = layer_and_input(window=window, tolerance=1e-8)
    layer.rope = ROPES[seed % 5]
    torch.manual_seed(seed)
    x, is_real = gain * torch.randn(3, 150, 32).double(), torch.rand(3, 150) < 0.9
    rows, cache = [], None
    for token, mask in zip(x.split(1, 1), is_real.split(1, 1), strict=True):
        out, cache = layer.decode(token.masked_fill(~mask[..., None], torch.nan), cache, mask)
        rows.append(out)
    want = layer(x, is_real, attend=reference.attention)
    torch.testing.assert_close(torch.cat(rows, 1), want, rtol=0, atol=1e-7 * gain)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_a_token_that_is_not_finite_is_refused_and_the_cache_goes_on(kind, bad):
    layer, x = layer_and_input(**kind)
    _, cache = layer.decode(x[:, :-1])
    with pytest.raises(ValueError, match=r"not finite|NaN"):
        layer.decode(bad * x[:, -1:], cache)
    torch.testing.assert_close(
        layer.decode(x[:, -1:], cache)[0], layer(x)[:, -1:], rtol=0, atol=1e-6
    )


@pytest.mark.parametrize("name", candle_layers.LAYERS)
def test_the_results_that_candle_is_held_to_are_this_layers(name):
    tensors, layer = load_file(candle_layers.FILE), candle_layers.LAYERS[name]()
    for key, weight in layer.state_dict().items():
        if "proj" not in key:
            torch.testing.assert_close(weight, tensors[f"{name}.start.{key}"])
        weight.copy_(tensors[f"{name}.{key}"])
    for key, got in candle_layers.results(layer, tensors["x"], tensors["mask"]).items():
        torch.testing.assert_close(got, tensors[f"{name}.{key}"], rtol=1e-4, atol=1e-4)
