"""What the ranks of a sharded call send each other: states, or keys and values."""

from itertools import accumulate, pairwise
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from ... import _native
from ..._arguments import GATES
from ..._checks import window
from ..._recipe import with_length
from ..._report import Storing, parse_report
from ..._tensors import Array
from .._bridge import from_native, shared_pair, split, to_native
from ._ranks import Ranks

# The output and the normalizers, or the gradients of the output and of the log-sum-exp.
Pair = tuple[Tensor, Tensor | None]


class Exchange(Protocol):
    def forward(self) -> dict[str, Tensor]: ...
    def backward(self, saved: Pair, incoming: Pair) -> dict[str, Tensor]: ...


class StateExchange:
    """The polynomial method: ranks send states, whose size does not depend on the length."""

    def __init__(
        self, ranks: Ranks, arguments: dict[str, Any], shard: _native.Shard, sizes: list[int]
    ) -> None:
        self.ranks = ranks
        self.shard = shard
        self.forward_size, self.backward_size = sizes
        _, self.inputs = to_native(*split(arguments))
        # Under a causal mask, no other rank reads the last keys, nor the first queries.
        self.sends_keys = not arguments["is_causal"] or ranks.rank < ranks.size - 1
        self.sends_queries = not arguments["is_causal"] or ranks.rank > 0

    def _key_state(self, backward: bool) -> Array:
        if not self.sends_keys:
            return np.zeros(self.backward_size if backward else self.forward_size)
        return self.shard.key_state(self.inputs, backward)

    def _query_state(self, saved: Pair, incoming: Pair) -> Array:
        # The state also carries the news of a gradient that is not finite.
        gradients = (gradient for gradient in incoming if gradient is not None)
        if not self.sends_queries and all(gradient.isfinite().all() for gradient in gradients):
            return np.zeros(self.backward_size)
        return self.shard.query_state(self.inputs, shared_pair(saved), shared_pair(incoming))

    def _gather(self, state: Array) -> Array:
        return self.ranks.gather(torch.from_numpy(state)).numpy()

    def forward(self) -> dict[str, Tensor]:
        keys = self._gather(self.ranks.together(lambda: self._key_state(False)))
        return from_native(self.ranks.together(lambda: self.shard.forward(self.inputs, keys)), {})

    def backward(self, saved: Pair, incoming: Pair) -> dict[str, Tensor]:
        own = self.ranks.together(
            lambda: (self._key_state(True), self._query_state(saved, incoming))
        )
        keys, queries = map(self._gather, own)
        passed = self.inputs, shared_pair(saved), shared_pair(incoming), keys, queries
        return from_native(
            self.ranks.together(lambda: self.shard.backward(*passed)),
            {},
        )


def _reach(own: range, total: int, arguments: dict[str, Any]) -> range:
    """The keys that the queries `own` may see."""
    left, right = window("window_size", arguments["window_size"])
    right = 0 if arguments["is_causal"] else right
    start = 0 if left is None else max(0, own.start - left)
    stop = total if right is None else min(total, own.stop + right)
    return range(start, stop) if own else own


def spread_gates(arguments: dict[str, Any]) -> dict[str, Tensor]:
    """The gates in a type and a shape that are the same on all ranks, but for the length."""
    gates = {name: arguments[name].double() for name in GATES if arguments[name] is not None}
    batch, heads, length, _ = arguments["key"].shape
    if any(gate.shape[1] not in (1, heads) for gate in gates.values()):
        heads = arguments["query"].shape[1]
    return {
        name: gate.repeat_interleave(heads // max(gate.shape[1], 1), 1).expand(batch, -1, length)
        for name, gate in gates.items()
    }


class KeyExchange:
    """The exact method: each rank fetches the keys in its reach, and returns their gradients."""

    def __init__(
        self, ranks: Ranks, arguments: dict[str, Any], lengths: list[int], report: _native.Report
    ) -> None:
        self.ranks = ranks
        self.owned = [range(*ends) for ends in pairwise(accumulate(lengths, initial=0))]
        self.wanted = [_reach(own, sum(lengths), arguments) for own in self.owned]
        own = self.owned[ranks.rank]
        counted = torch.arange(own.start, own.stop)
        # Ranks may differ in which of these they were given.
        implied = {"key_mask": torch.ones(len(own)), "q_positions": counted, "k_positions": counted}
        local = arguments.copy()
        local |= {name: implied[name] for name in implied if arguments[name] is None}
        if not arguments["rope"]:
            local |= {"q_positions": None, "k_positions": None}
        self.gates = [name for name in GATES if arguments[name] is not None]
        for name in ("key", "value", *self.gates):
            local[name] = ranks.fetch(local[name].detach(), 2, self.owned, self.wanted)
        for name in ("key_mask", "k_positions", "segment_ids"):
            if local[name] is not None:
                by_batch = local[name].long().expand(len(local["key"]), -1)
                local[name] = ranks.fetch(by_batch, 1, self.owned, self.wanted)
        # The report of the whole says why the method is exact, and for what length the rotation is.
        self.report = report
        if (span := (parse_report(report).rope or {}).get("length")) is not None:
            local["rope"] = with_length(local["rope"], span)
        local |= {"method": "exact", "query_offset": own.start - self.wanted[ranks.rank].start}
        self.attention, self.inputs = to_native(*split(local))

    def forward(self) -> dict[str, Tensor]:
        arrays, own = self.ranks.together(lambda: self.attention.forward(self.inputs))
        return from_native((arrays, self.report.with_work_of(own, {})), {})

    def _summed(self, own: _native.Report, dtype: np.dtype[Any]) -> _native.Report:
        """The report of a backward pass, once each key's gradients are added up over the ranks."""
        names = ["grad_k", "grad_v", *(f"grad_{gate}" for gate in self.gates)]
        report = parse_report(own)
        pairs = [(report.total_bounds[name], report.output_sizes[name]) for name in names]
        gathered = self.ranks.gather(torch.tensor(pairs, dtype=torch.float64))
        largest = dict(zip(names, map(tuple, gathered.amax(0).tolist()), strict=True))
        keys = self.owned[self.ranks.rank]
        terms = sum(max(keys.start, r.start) < min(keys.stop, r.stop) for r in self.wanted)
        limits = np.finfo(dtype)
        adding = Storing(
            terms, terms * float(limits.eps) / 2, float(limits.tiny), float(limits.max)
        )
        return self.report.with_work_of(own, largest).after_storing(dict.fromkeys(names, adding))

    def backward(self, saved: Pair, incoming: Pair) -> dict[str, Tensor]:
        passed = self.inputs, shared_pair(saved), shared_pair(incoming)
        arrays, own = self.ranks.together(lambda: self.attention.backward(*passed))
        gradients = from_native((arrays, self._summed(own, arrays["grad_k"].dtype)), {})
        # A head that overflowed is NaN throughout. All ranks must skip that step, or none.
        failed = self.ranks.any(gradients["grad_k"][:, :, :1, :1].isnan().any(2, keepdim=True))
        for name in ("grad_k", "grad_v"):
            summed = self.ranks.give_back(gradients[name], 2, self.owned, self.wanted)
            gradients[name] = summed.masked_fill_(failed, torch.nan)
        for name in (f"grad_{gate}" for gate in self.gates):
            gradients[name] = self.ranks.give_back(gradients[name], 2, self.owned, self.wanted)
        return gradients
