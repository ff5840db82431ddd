"""Attention from PyTorch's elementary operators, in the type of its input."""

import torch


def rotate(x, rope, positions):
    if rope is None:
        return x
    pairs = rope.rotary_dim // 2
    angles = positions.double()[..., None] * torch.tensor(rope.frequencies, dtype=torch.float64)
    angles = angles[:, None] if angles.dim() == 3 else angles
    cos, sin = (rope.attention_factor * wave(angles).to(x.dtype) for wave in (torch.cos, torch.sin))
    first = torch.arange(pairs) * (1 if rope.layout == "half" else 2)
    second = first + (pairs if rope.layout == "half" else 1)
    turned = x.clone()
    turned[..., first] = x[..., first] * cos - x[..., second] * sin
    turned[..., second] = x[..., first] * sin + x[..., second] * cos
    return turned


def attention(
    q,
    k,
    v,
    rope=None,
    is_causal=False,
    scale=None,
    key_mask=None,
    query_offset=0,
    q_positions=None,
    k_positions=None,
    window_size=(-1, -1),
    segment_ids=None,
    return_lse=False,
    key_bias=None,
    log_decay=None,
    attn_mask=None,
    softcap=None,
    sinks=None,
    lag_bias=None,
    **_,
):
    rows, columns = torch.arange(q.shape[2]) + query_offset, torch.arange(k.shape[2])
    q = rotate(q, rope, rows if q_positions is None else q_positions)
    k = rotate(k, rope, columns if k_positions is None else k_positions)
    k, v = (x.repeat_interleave(q.shape[1] // k.shape[1], 1) for x in (k, v))
    seen = (columns <= rows[:, None]) | (not is_causal)
    left, right = (torch.inf if side < 0 else side for side in window_size)
    seen = seen & (rows[:, None] - columns <= left) & (columns - rows[:, None] <= right)
    if segment_ids is not None:
        runs = segment_ids.diff(prepend=segment_ids[:, :1]).ne(0).cumsum(1)
        seen = seen & (runs[:, rows, None] == runs[:, None])[:, None]
    if key_mask is not None:
        seen = seen & key_mask[:, None, None]
    logits = q @ k.mT * (q.shape[3] ** -0.5 if scale is None else scale)
    if softcap is not None:
        logits = softcap * (logits / softcap).tanh()
    if attn_mask is not None:
        logits = logits + (attn_mask.double().log() if attn_mask.dtype == torch.bool else attn_mask)
        seen = seen & (logits > -torch.inf)

    if lag_bias is not None:
        reach = lag_bias.shape[1] // 2
        logits = logits + lag_bias[:, (rows[:, None] - columns).clamp(-reach, reach) + reach]

    def by_key(gate):
        return gate.repeat_interleave(q.shape[1] // gate.shape[1], 1).expand(-1, -1, len(columns))

    if key_bias is not None:
        logits = logits + by_key(key_bias)[:, :, None]
        seen = seen & (logits > -torch.inf)
    if log_decay is not None:
        cuts = by_key(log_decay).isinf().cumsum(-1)
        seen = seen & (cuts[..., rows, None] == cuts[:, :, None])
        clock = by_key(log_decay.nan_to_num(neginf=0)).cumsum(-1)
        logits = logits + clock[..., rows, None] - clock[:, :, None]
    if sinks is not None:
        logits = torch.cat([logits, sinks[:, None, None].expand(*logits.shape[:3], 1)], -1)
        seen, v = (
            torch.nn.functional.pad(seen, (0, 1), value=True),
            torch.nn.functional.pad(v, (0, 0, 0, 1)),
        )
    blind = ~seen.any(-1, keepdim=True)
    logits = logits.masked_fill(~seen, -torch.inf).masked_fill(blind, 0)
    out = (logits.softmax(-1) * ~blind) @ v
    if return_lse:
        return out, logits.logsumexp(-1).masked_fill(blind[..., 0], -torch.inf)
    return out


def with_lse(function):
    """The log-sum-exp becomes one more column of the output, with −9 for −∞."""

    def joined(*tensors, **options):
        out, lse = function(*tensors, return_lse=True, **options)
        return torch.cat([out, lse.masked_fill(lse == -torch.inf, -9)[..., None]], -1)

    return joined


def with_gates(function):
    """The key bias and the decay follow q, k and v, so that `differentiate` takes them."""

    def by_position(q, k, v, key_bias, log_decay, **options):
        return function(q, k, v, key_bias=key_bias, log_decay=log_decay, is_causal=True, **options)

    return by_position


def draw_gated(n=600, bias=(2, 2), decay=(1, 4)):
    """q, k, v, a bias and a decay with these leading axes, and grad_out. Both hold −∞."""
    *inputs, g = draw(n, d=4, dv=3, unit=True)
    generator = torch.Generator().manual_seed(1)
    bias, decay = (torch.rand(*axes, n, generator=generator).double() for axes in (bias, decay))
    bias = (8 * bias).masked_fill(bias < 0.1, -torch.inf)
    return *inputs, bias, (-0.05 * decay).masked_fill(decay < 0.003, -torch.inf), g


def draw(nq=50, nk=None, d=8, dv=None, batch=2, heads=4, key_heads=2, unit=False, seed=0):
    """q, k, v and grad_out in f64."""
    nk, dv, generator = nq if nk is None else nk, dv or d, torch.Generator().manual_seed(seed)
    shapes = [(heads, nq, d), (key_heads, nk, d), (key_heads, nk, dv), (heads, nq, dv)]
    q, k, v, g = (
        torch.randn(batch, *shape, dtype=torch.float64, generator=generator) for shape in shapes
    )
    if unit:
        q, k = (torch.nn.functional.normalize(x, dim=-1) for x in (q, k))
    return q, k, v, g


def differentiate(function, tensors, dtype=torch.float64, **options):
    """The output, and the gradient of each tensor but the last."""
    *inputs, grad_out = (tensor.detach().to(dtype) for tensor in tensors)
    out = function(*(x.requires_grad_() for x in inputs), **options)
    return [out.detach(), *torch.autograd.grad(out, inputs, grad_out)]


def error(got, want):
    assert got.shape == want.shape
    return float((torch.as_tensor(got).double() - want).abs().max()) if want.numel() else 0.0
