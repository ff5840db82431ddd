"""One rank of the sharded tests. It exits with 0 only if every check holds."""

import itertools
import os
import sys
from datetime import timedelta
from unittest import mock

import pytest
import reference
import torch
import torch.distributed as dist
from rope_grad import Rope
from rope_grad.torch import LongAttention, attention, last_report, sharded_attention

DYNAMIC = {
    "model_type": "llama",
    "head_dim": 4,
    "max_position_embeddings": 64,
    "rope_scaling": {"type": "dynamic", "factor": 2},
}
CUTS = {1: [[300]], 2: [[290, 310], [0, 50]], 3: [[100, 0, 400], [1, 300, 0]]}


def agrees_with_one_process(rank, size):
    for lengths, causal, method, given in itertools.product(
        CUTS[size], [False, True], ["polynomial", "exact"], [False, True]
    ):
        total, own = sum(lengths), slice(sum(lengths[:rank]), sum(lengths[: rank + 1]))
        tensors = reference.draw(total, d=4, dv=3, unit=True)
        options = {"rope": Rope.from_config(DYNAMIC), "is_causal": causal}
        tokenwise = {"key_mask": torch.arange(total) >= torch.tensor([[0], [30]])} if given else {}
        tokenwise |= dict.fromkeys(
            ["q_positions", "k_positions"] if given else [], torch.arange(total) * 2
        )
        want = reference.differentiate(attention, tensors, method="exact", **options, **tokenwise)
        options |= {name: tensor[..., own] for name, tensor in tokenwise.items()}
        pieces = [tensor[:, :, own] for tensor in tensors]
        got = reference.differentiate(
            sharded_attention, pieces, method=method, tolerance=1e-9, **options
        )
        assert last_report().methods == [method]
        torch.testing.assert_close(got, [tensor[:, :, own] for tensor in want], rtol=0, atol=1e-8)


def total_bounds_count_the_sums_over_ranks(rank, size):
    tensors = [x.float() for x in reference.draw(90 * size, d=4, dv=3, unit=True)]
    want = reference.differentiate(reference.attention, [x.double() for x in tensors])
    pieces = [x.tensor_split(size, 2)[rank] for x in tensors]
    reference.differentiate(attention, [pieces[0], *tensors[1:3], pieces[3]], method="exact")
    of_own_queries = last_report().total_bounds["grad_v"]
    for method in ("polynomial", "exact"):
        got = reference.differentiate(sharded_attention, pieces, method=method)
        bounds = last_report().total_bounds
        for name, ours, truth in zip(["out", "grad_q", "grad_k", "grad_v"], got, want, strict=True):
            assert reference.error(ours, truth.tensor_split(size, 2)[rank]) <= bounds[name] < 0.5
    assert bounds["grad_v"] >= size * of_own_queries


def patterns_cross_ranks(rank, size):
    patterns = [
        ("exact", {"window_size": (20, 0), "is_causal": True}),
        ("exact", {"window_size": (350, 7)}),
        ("exact", {"window_size": (-1, 0)}),
        ("polynomial", {"is_causal": True}),
        ("polynomial", {}),
    ]
    for lengths, (method, options), packed in itertools.product(CUTS[size], patterns, [0, 1]):
        total, own = sum(lengths), slice(sum(lengths[:rank]), sum(lengths[: rank + 1]))
        q, k, v, g = reference.draw(total, d=4, dv=4, unit=True)
        tensors = q, k, v[..., :3], g
        ids = torch.arange(total) // torch.tensor([[10], [280]]) % 2 if packed else None
        options = options | {"rope": Rope(4)}
        whole = reference.with_lse(reference.attention)
        want = reference.differentiate(whole, tensors, segment_ids=ids, **options)
        got = reference.differentiate(
            reference.with_lse(sharded_attention),
            [tensor[:, :, own] for tensor in tensors],
            segment_ids=ids[:, own] if packed else None,
            method="auto" if method == "exact" else method,
            tolerance=1e-9,
            **options,
        )
        assert last_report().methods == [method]
        torch.testing.assert_close(got, [tensor[:, :, own] for tensor in want], rtol=0, atol=1e-7)


def gates_cross_ranks(rank, size):
    plans = [{"method": "polynomial"}, {"method": "exact"}, {"window_size": (30, 0)}]
    for lengths, options, shared in itertools.product(CUTS[size], plans, [False, True]):
        total, own = sum(lengths), slice(sum(lengths[:rank]), sum(lengths[: rank + 1]))
        tensors = list(reference.draw_gated(total))
        pieces = [tensor[:, :, own] for tensor in tensors]
        if shared:
            tensors[4] = pieces[4] = torch.tensor([[[-0.01], [-0.5]]])
        whole = reference.differentiate(
            reference.with_gates(reference.attention), tensors, **options
        )
        sharded = reference.with_gates(sharded_attention)
        got = reference.differentiate(sharded, pieces, tolerance=1e-9, **options)
        want = [tensor[:, :, own] for tensor in whole]
        if shared:
            dist.all_reduce(got[5])
            want[5] = whole[5]
        torch.testing.assert_close(got, want, rtol=1e-7, atol=1e-7)


def sinks_caps_and_padding_cross_ranks(rank, size):
    def with_sinks(function):
        return lambda q, k, v, sinks, **options: function(q, k, v, sinks=sinks, **options)

    plans = [{"method": "polynomial"}, {"softcap": 0.3}]
    for lengths, options in itertools.product(CUTS[size], plans):
        total, own = sum(lengths), slice(sum(lengths[:rank]), sum(lengths[: rank + 1]))
        *inputs, g = reference.draw(total, d=4, unit=True)
        sinks, padding = torch.arange(4.0), torch.arange(total) % 7 > 0
        whole = with_sinks(reference.attention)
        *want, for_sinks = reference.differentiate(
            whole, [*inputs, sinks, g], attn_mask=padding, **options
        )
        pieces = [*(x[:, :, own] for x in inputs), sinks, g[:, :, own]]
        got = reference.differentiate(
            with_sinks(sharded_attention), pieces, attn_mask=padding[own], tolerance=1e-9, **options
        )
        dist.all_reduce(got[4])
        torch.testing.assert_close(got, [*(x[:, :, own] for x in want), for_sinks])


def the_long_layer_crosses_ranks(rank, size):
    torch.manual_seed(0)
    layer, x = LongAttention(16, tolerance=1e-5).double(), torch.randn(1, 30000, 16).double()
    torch.nn.init.ones_(layer.global_gain)
    ids = (torch.arange(30000) >= 700).long()[None]
    want = layer(x, segment_ids=ids)
    gradients = torch.autograd.grad(want.square().sum(), list(layer.parameters()))
    x, ids, want = (tensor.tensor_split(size, 1)[rank] for tensor in (x, ids, want))
    got = layer(x, segment_ids=ids, attend=sharded_attention)
    assert last_report().methods == ["polynomial"]
    torch.testing.assert_close(got, want, rtol=0, atol=1e-4)
    got.square().sum().backward()
    for parameter, gradient in zip(layer.parameters(), gradients, strict=True):
        dist.all_reduce(parameter.grad)
        assert (parameter.grad - gradient).norm() <= 1e-4 * gradient.norm()


def padding_between_ranks_is_no_distance(rank, size):
    torch.manual_seed(0)
    layer, x = LongAttention(16, window=9).double(), torch.randn(2, 60, 16).double()
    # The last rank has no padding, and is given no mask.
    real = (torch.arange(60) % torch.tensor([[20], [30]]) < 13) | (torch.arange(60) >= 30)
    want = layer(x, real)
    x, real, want = (tensor.tensor_split(size, 1)[rank] for tensor in (x, real, want))
    got = layer(x, None if real.all() else real, attend=sharded_attention)
    torch.testing.assert_close(got, want)
    got.sum().backward()


def traffic_does_not_grow(rank):
    def sent(length, **options):
        tensors = reference.draw(length, d=4, batch=1, unit=True)
        with (
            mock.patch.object(dist, "all_gather", wraps=dist.all_gather) as gather,
            mock.patch.object(dist, "all_to_all_single", wraps=dist.all_to_all_single) as trade,
        ):
            reference.differentiate(sharded_attention, tensors, torch.float32, **options)
        states = sum(call.args[1].nbytes for call in gather.call_args_list)
        trades = ((call.args[1], call.args[3][rank]) for call in trade.call_args_list)
        return states + sum(rows[kept:].nbytes for rows, kept in trades)

    assert sent(3000, is_causal=True) == sent(30000, is_causal=True) > 0
    gates = {"is_causal": True, "key_bias": torch.ones(1), "log_decay": -torch.ones(1)}
    assert sent(3000, **gates) == sent(30000, **gates) > 0
    assert sent(3000, window_size=(50, 9)) == sent(30000, window_size=(50, 9)) < 20_000


def bad_input_raises_everywhere(rank, size):
    q, k, v, _ = reference.draw(20, unit=True)
    last = rank == size - 1
    with pytest.raises(ValueError, match=f"rank {size - 1}: k is not finite"):
        sharded_attention(q, k / (not last), v)
    with pytest.raises(TypeError, match="value must be a tensor"):
        sharded_attention(q, k, None if last else v)
    with pytest.raises(ValueError, match="logit bound"):
        sharded_attention(q, k * (9 if last else 1), v, logit_bound=1.0)
    for name, refused in (("dropout_p", 0.1), ("attn_mask", torch.zeros(20, 20))):
        with pytest.raises(ValueError, match=f"does not take {name}"):
            sharded_attention(q, k, v, **({name: refused} if last else {}))
    if size > 1:
        with pytest.raises(ValueError, match="causal true"):
            sharded_attention(q, k, v, is_causal=last)
        with pytest.raises(ValueError, match="window_size"):
            sharded_attention(q, k, v, window_size=(3 + last, 0))
        with pytest.raises(ValueError, match="segment_ids"):
            sharded_attention(q, k, v, segment_ids=torch.arange(20) if last else None)
        with pytest.raises(ValueError, match="widths"):
            sharded_attention(q, k, v[..., : 4 + last])
        with pytest.raises(ValueError, match="needs no gradient"):
            sharded_attention(q.requires_grad_(last), k, v)


def an_overflow_reaches_every_rank(rank, size):
    plans = [{"method": "exact"}, {"method": "polynomial"}, {"window_size": (1, 0)}]
    for plan, source in itertools.product(plans, range(size)):
        *inputs, g = reference.draw(20, unit=True)
        g[1, 0, 7, 0] = torch.inf if rank == source else 1
        _, *gradients = reference.differentiate(
            sharded_attention, [*inputs, g], is_causal=True, **plan
        )
        assert all(gradient[0].isfinite().all() for gradient in gradients)
        assert all(gradient[1, 0].isnan().all() for gradient in gradients[1:])


def a_dead_rank_fails_the_others(rank, size):
    out = sharded_attention(*(x.requires_grad_() for x in reference.draw(20)[:3]))
    dist.barrier()
    if rank < size - 1:
        with pytest.raises(RuntimeError):
            out.sum().backward()


if __name__ == "__main__":
    rank, size, meeting_place = int(sys.argv[1]), int(sys.argv[2]), sys.argv[3]
    torch.set_num_threads(1)
    dist.init_process_group(
        "gloo", init_method=meeting_place, timeout=timedelta(seconds=90), rank=rank, world_size=size
    )
    agrees_with_one_process(rank, size)
    total_bounds_count_the_sums_over_ranks(rank, size)
    patterns_cross_ranks(rank, size)
    gates_cross_ranks(rank, size)
    sinks_caps_and_padding_cross_ranks(rank, size)
    the_long_layer_crosses_ranks(rank, size)
    padding_between_ranks_is_no_distance(rank, size)
    traffic_does_not_grow(rank)
    bad_input_raises_everywhere(rank, size)
    an_overflow_reaches_every_rank(rank, size)
    a_dead_rank_fails_the_others(rank, size)
    os._exit(0)
