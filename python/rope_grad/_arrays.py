"""Attention and the paper's problem, on NumPy arrays."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from . import _native
from ._arguments import MEMORY_LIMIT, native_arrays, native_attention
from ._checks import count, number, thread_count
from ._recipe import build
from ._report import Method, Report, Storing, parse_report
from ._rope import Rope, recipe_of
from ._tensors import Array, as_gates, as_lag_table, as_sinks, floats, stored_epsilon, with_heads


class Results(dict[str, Array]):
    """Arrays by the names that the command writes, as items or as attributes, and a `report`."""

    report: Report

    def __getattr__(self, name: str) -> Array:
        if name not in self:
            raise AttributeError(f"there is no result {name}; there are {', '.join(self)}")
        return self[name]


def as_results(arrays: dict[str, Array], report: _native.Report) -> Results:
    results = Results(arrays)
    results.report = parse_report(report)
    return results


def attend(
    q: ArrayLike,
    k: ArrayLike,
    v: ArrayLike,
    grad_out: ArrayLike | None = None,
    *,
    rope: Rope | None = None,
    causal: bool = False,
    query_offset: int | ArrayLike = 0,
    window_size: tuple[int, int] = (-1, -1),
    scale: float | None = None,
    key_mask: ArrayLike | None = None,
    segment_ids: ArrayLike | None = None,
    query_segment_ids: ArrayLike | None = None,
    lag_bias: ArrayLike | None = None,
    key_bias: ArrayLike | None = None,
    log_decay: ArrayLike | None = None,
    sinks: ArrayLike | None = None,
    attn_mask: ArrayLike | None = None,
    trains_mask: bool = False,
    softcap: float | None = None,
    dropout_p: float = 0.0,
    dropout_seed: int | None = None,
    return_lse: bool = False,
    grad_lse: ArrayLike | None = None,
    q_positions: ArrayLike | None = None,
    k_positions: ArrayLike | None = None,
    tolerance: float = 1e-3,
    logit_bound: float | None = None,
    unit_vectors: bool = False,
    method: Method = "auto",
    memory_limit: int = MEMORY_LIMIT,
    threads: int | None = None,
) -> Results:
    """Computes `out`, and with `grad_out` also `grad_q`, `grad_k` and `grad_v`.

    Args:
        q, k, v: [n, d], [heads, n, d] or [batch, heads, n, d], with any strides. Query heads may
            be a multiple of key heads, and values may have a width of their own.
        rope: The rotation. None means that q and k are rotated already.
        causal, query_offset: Query i sits at query_offset + i and, if causal, sees keys up to it.
            The offset may be negative, and may be [batch].
        window_size: (left, right). The query at t sees the keys from t − left to t + right, and
            −1 is no limit. Under a left limit the exact method runs, in linear time.
        scale: The factor on the logits; 1/√d by default, or the model's if `rope` has one.
        key_mask: [batch, nk] or [nk]; true means attend. A query that sees no key gives zeros.
            Hidden keys and their values are not read, and may hold NaN.
        segment_ids: Integers, [batch, nk] or [nk]. A new sequence starts wherever the id changes,
            and a query sees only keys of the one that it sits in.
        query_segment_ids: [batch, nq] or [nq], for sequences with more or fewer queries than keys.
            A query sees the keys of its id, and both lists must be sorted. The last query of an
            id sits at its last key, plus query_offset.
        lag_bias: [heads, 2L − 1], where heads may be 1. The lag t − j of a query's slot and a key
            adds entry t − j + L − 1 to their logit, or the nearer end. It adds `grad_lag_bias`.
        key_bias: [batch, heads, nk], added to each key's logits. It has query heads or key heads,
            any axis may be 1, and leading ones may be left out. It may be of any size; −∞ hides
            a key. It is read in the type of the results, and adds `grad_key_bias`.
        log_decay: Forget gates, at most 0 and shaped likewise, for causal attention. The query at
            t adds those of slots j + 1 to t to its logit of key j. It adds `grad_log_decay`.
        sinks: [heads]. One more logit in each row's denominator, with no value. Adds `grad_sinks`.
        attn_mask: Broadcasts to [batch, heads, nq, nk]. True attends, and a float is added to the
            logit. Unless it is the same for all queries, the exact method runs.
        trains_mask: Adds `grad_attn_mask`, for a mask of floats.
        softcap: Turns each logit x into softcap · tanh(x / softcap), before any bias. 0 is none.
        dropout_p: The chance that a weight is dropped. The others are divided by 1 − dropout_p.
        dropout_seed: Decides which are. By default it is drawn from `numpy.random`.
        return_lse: Adds `lse`, each query's ln Σ exp(logit), which is −∞ if it sees no key.
        grad_lse: The gradient with respect to `lse`, beside `grad_out`.
        q_positions, k_positions: Integers, [batch, n] or [n], by which RoPE rotates tokens.
        tolerance: The relative error allowed in each attention weight.
        logit_bound: A promise on |scale|·max‖q‖·max‖k‖. The plan then ignores the data.
        unit_vectors: Lets the plan under `logit_bound` use the fewer features of unit queries and
            keys, in heads that have them. Without `logit_bound` it does so anyway.
        method: A forced method that cannot keep the tolerance raises ValueError.
        memory_limit: Bytes for the polynomial's states, for each thread.
        threads: All cores by default.
    """
    if grad_out is None and grad_lse is not None:
        raise ValueError("grad_lse needs grad_out too, which may be zeros")
    gradients = {"grad_out": grad_out, "grad_lse": grad_lse}
    arrays, dtype = floats(q=q, k=k, v=v, **{n: g for n, g in gradients.items() if g is not None})
    queries, keys, values, *upstream = with_heads(arrays[:4], dtype)
    added_axes = 4 - arrays[0].ndim
    if grad_lse is not None:
        if arrays[4].ndim + added_axes != 3:
            raise ValueError(f"grad_lse must have one axis less than q, but is {arrays[4].shape}")
        upstream.append(np.require(arrays[4], dtype, "A")[(None,) * added_axes])
    gates = {"key_bias": key_bias, "log_decay": log_decay}
    if trains_mask and (attn_mask is None or np.asarray(attn_mask).dtype == bool):
        raise ValueError("trains_mask needs an attn_mask of floats")
    if dropout_seed is None and number("dropout_p", dropout_p) > 0:
        dropout_seed = int(np.random.randint(2**63, dtype=np.int64))
    is_ragged = np.ndim(query_offset) > 0
    given = {
        "query": queries,
        "key": keys,
        "value": values,
        **as_gates(arrays[0].ndim, **gates),
        "sinks": as_sinks(sinks),
        "attn_mask": attn_mask,
        "trains_mask": trains_mask,
        "softcap": softcap,
        "dropout_p": dropout_p,
        "dropout_seed": dropout_seed,
        "key_mask": key_mask,
        "segment_ids": segment_ids,
        "q_positions": q_positions,
        "k_positions": k_positions,
        "rope": recipe_of(rope),
        "is_causal": causal,
        "query_offsets" if is_ragged else "query_offset": query_offset,
        "query_segment_ids": query_segment_ids,
        "lag_bias": as_lag_table(lag_bias),
        "window_size": window_size,
        "scale": scale,
        "return_lse": return_lse,
        "tolerance": tolerance,
        "logit_bound": logit_bound,
        "unit_vectors": unit_vectors,
        "method": method,
        "memory_limit": memory_limit,
        "input_epsilon": stored_epsilon(*arrays[:2]),
        "forward_only": not upstream,
    }
    attention = native_attention(given, queries.shape[-1], thread_count(threads))
    if upstream:
        incoming = upstream[0], None if grad_lse is None else upstream[1]
        outputs, report = attention.forward_backward(native_arrays(given), incoming)
    else:
        outputs, report = attention.forward(native_arrays(given))
    del outputs["normalizers"]
    optional = gates | {"sinks": sinks, "attn_mask": attn_mask, "lag_bias": lag_bias}
    shapes = {f"grad_{name}": np.shape(x) for name, x in optional.items() if x is not None}
    results = {
        name: array.reshape(shapes.get(name, array.shape[added_axes:]))
        for name, array in outputs.items()
    }
    return as_results(results, report)


def loss_gradient(
    a1: ArrayLike,
    a2: ArrayLike,
    a3: ArrayLike,
    e: ArrayLike,
    x1: ArrayLike,
    x2: ArrayLike,
    y: ArrayLike,
    *,
    rope: Rope | None = None,
    w: ArrayLike | None = None,
    full: bool = False,
    tolerance: float | None = None,
    epsilon: float | None = None,
    method: Method | Literal["toeplitz"] = "auto",
    memory_limit: int = MEMORY_LIMIT,
    threads: int | None = None,
) -> Results:
    """Computes the paper's `loss`, `grad_x1`, `grad_x2` and `grad_y`.

    Args:
        a1, a2, a3, e: [n, d].
        x1, x2, y: [d, d].
        rope: Rotary weights. With neither `rope` nor `w`, the weights are the identity.
        w: Any weights, [2n − 1, d, d], with row t + n − 1 for lag t. It adds `grad_w`.
        full: Adds `grad_x`, [d, d, d, d], the gradient with respect to X1 ⊗ X2.
        tolerance: As in `attend`; 1e-3 by default.
        epsilon: In place of a tolerance, the additive error on every entry of every gradient.
    """
    if w is not None and rope is not None:
        raise ValueError("give rope or w, not both")
    if tolerance is not None and epsilon is not None:
        raise ValueError("give tolerance or epsilon, not both")
    named = {"a1": a1, "a2": a2, "a3": a3, "e": e, "x1": x1, "x2": x2, "y": y}
    named |= {} if w is None else {"w": w}
    arrays, dtype = floats(**named)
    for name, array in zip(named, arrays, strict=True):
        if array.ndim != (rank := 3 if name == "w" else 2):
            raise ValueError(f"{name} must have {rank} axes, but its shape is {array.shape}")
    doubles = [np.require(array, np.float64, "A") for array in arrays]
    options = {
        "method": method,
        "tolerance": 1e-3 if tolerance is None else number("tolerance", tolerance),
        "epsilon": None if epsilon is None else number("epsilon", epsilon),
        "full": bool(full),
        "memory_limit": count("memory_limit", memory_limit),
        "threads": thread_count(threads),
    }
    rotation = None if rope is None else build(recipe_of(rope)).native
    weights = None if w is None else doubles[7]
    outputs, report = _native.loss_gradient(doubles[:7], weights, rotation, options)
    limits = np.finfo(dtype)
    largest = float(limits.max)
    if any(np.abs(output).max(initial=0) > largest for output in outputs.values()):
        raise ValueError("a result would overflow f32; pass an input as f64")
    if dtype != np.float64:
        narrowing = Storing(1, float(limits.eps) / 2, float(limits.tiny), largest)
        report = report.after_storing(dict.fromkeys(outputs, narrowing))
    return as_results({name: x.astype(dtype, copy=False) for name, x in outputs.items()}, report)
