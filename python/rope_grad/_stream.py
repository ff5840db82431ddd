"""Decoding from a state of constant size."""

from numpy.typing import ArrayLike

from . import _native
from ._arguments import MEMORY_LIMIT, native_attention, native_tensors
from ._checks import thread_count
from ._report import Report, parse_report
from ._rope import Rope, recipe_of
from ._tensors import Array, as_gates, as_sinks, floats, stored_epsilon, with_heads


class Stream:
    """Causal attention whose time and memory for a token do not depend on how many came before.

    The rows that `push` returns are those of one whole causal call, within the same bound. The
    arguments are those of `attend`. `copy.copy(stream)` forks a stream, as for beam search.
    """

    def __init__(
        self,
        *,
        logit_bound: float,
        rope: Rope | None = None,
        scale: float | None = None,
        tolerance: float = 1e-3,
        memory_limit: int = MEMORY_LIMIT,
        threads: int | None = None,
    ) -> None:
        self._options = {
            "rope": recipe_of(rope),
            "scale": scale,
            "tolerance": tolerance,
            "logit_bound": logit_bound,
            "memory_limit": memory_limit,
        }
        self._threads = thread_count(threads)
        self._native = _native.Stream(native_attention(self._options, None, self._threads))

    def push(
        self,
        q: ArrayLike,
        k: ArrayLike,
        v: ArrayLike,
        *,
        key_mask: ArrayLike | None = None,
        positions: ArrayLike | None = None,
        key_bias: ArrayLike | None = None,
        log_decay: ArrayLike | None = None,
        sinks: ArrayLike | None = None,
    ) -> Array:
        """Takes the next tokens, shaped as for `attend`, and returns their rows of the output.

        Tokens that break the bound raise ValueError, and leave the stream as it was.
        """
        arrays, dtype = floats(q=q, k=k, v=v)
        queries, keys, values = with_heads(arrays, dtype)
        stream = self._native
        if stream.position() == 0:
            # The first tokens show what type they were stored in, and how wide they are.
            options = self._options | {"input_epsilon": stored_epsilon(*arrays[:2])}
            stream = _native.Stream(native_attention(options, queries.shape[-1], self._threads))
        given = {"query": queries, "key": keys, "value": values, "key_mask": key_mask}
        given |= as_gates(dtype, arrays[0].ndim, key_bias=key_bias, log_decay=log_decay)
        given["sinks"] = as_sinks(sinks, dtype)
        inputs = native_tensors(given | {"q_positions": positions, "k_positions": positions})
        out, self._native = stream.pushed(inputs, self._threads)
        return out.reshape(out.shape[4 - arrays[0].ndim :])

    @property
    def position(self) -> int:
        """The number of tokens taken so far."""
        return self._native.position()

    @property
    def state_bytes(self) -> int:
        """The size of the state. It grows only once, if gates for each query head come later."""
        return self._native.state_bytes()

    @property
    def report(self) -> Report | None:
        """The plan, and the bound on every row so far."""
        report = self._native.report()
        return None if report is None else parse_report(report)
