"""Decoding from a state of constant size."""

import threading
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _native
from ._arguments import MEMORY_LIMIT, native_arrays, native_attention
from ._checks import count, number, optional_number, row_numbers, thread_count
from ._report import Report, parse_report
from ._rope import Rope, recipe_of
from ._tensors import Array, as_gates, as_sinks, floats, stored_epsilon, with_heads

# The version of what a pickle holds. The past inside it has a version of its own.
_FORMAT = 1


class Stream:
    """Causal attention whose time and memory for a token do not depend on how many came before.

    The rows that `push` returns are those of one whole causal call, within the same bound. The
    arguments are those of `attend`. `copy.copy` and `copy.deepcopy` fork a stream, and it can be
    pickled. Threads may share one: their pushes then take turns.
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
        self._options: dict[str, Any] = {
            "rope": recipe_of(rope),
            "scale": optional_number("scale", scale),
            "tolerance": number("tolerance", tolerance),
            "logit_bound": optional_number("logit_bound", logit_bound),
            "memory_limit": count("memory_limit", memory_limit),
        }
        self._threads = thread_count(threads)
        self._native = self._empty(self._options, None)
        self._batch = 0
        self._turn = threading.Lock()

    def _empty(self, options: dict[str, Any], width: int | None) -> _native.Stream:
        return _native.Stream(native_attention(options, width, self._threads))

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
        given = {"query": queries, "key": keys, "value": values, "key_mask": key_mask}
        given |= as_gates(arrays[0].ndim, key_bias=key_bias, log_decay=log_decay)
        given["sinks"] = as_sinks(sinks)
        given |= {"q_positions": positions, "k_positions": positions, "rope": self._options["rope"]}
        inputs = native_arrays(given)
        with self._turn:
            stream, options = self._native, self._options
            if stream.position() == 0:
                # The first tokens show what type they were stored in, and how wide they are.
                options = options | {"input_epsilon": stored_epsilon(*arrays[:2])}
                stream = self._empty(options, queries.shape[-1])
            out, stream = stream.pushed(inputs, self._threads)
            self._options, self._batch, self._native = options, len(queries), stream
        return out.reshape(out.shape[4 - arrays[0].ndim :])

    def select(self, rows: Iterable[int]) -> "Stream":
        """A new stream with these rows of the batch, in this order. Rows may repeat."""
        with self._turn:
            native, batch = self._native, self._batch
        chosen = row_numbers(rows, batch)
        return self._after(native.select(chosen), len(chosen))

    def _after(self, native: _native.Stream, batch: int) -> "Stream":
        """A fork with another past."""
        fork = self.__copy__()
        fork._batch, fork._native = batch, native
        return fork

    def __copy__(self) -> "Stream":
        """A push replaces the native stream, so forks can share it."""
        fork = object.__new__(type(self))
        with self._turn:
            vars(fork).update(vars(self), _turn=threading.Lock())
        return fork

    def __deepcopy__(self, _: dict[int, Any]) -> "Stream":
        return self.__copy__()

    def __getstate__(self) -> dict[str, Any]:
        own = vars(self.__copy__())
        del own["_turn"]
        past = own.pop("_native").snapshot()
        return {
            "format": _FORMAT,
            "options": own.pop("_options"),
            "threads": own.pop("_threads"),
            "batch": own.pop("_batch"),
            "past": past and (past[0], past[1].astype("<f8", copy=False).tobytes()),
            "attributes": own,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] != _FORMAT:
            raise ValueError(
                f"the stream was stored in format {state['format']}, "
                f"and this release reads format {_FORMAT}"
            )
        vars(self).update(state["attributes"])
        self._options, self._threads, self._batch = (
            state["options"],
            state["threads"],
            state["batch"],
        )
        self._native = self._empty(self._options, None)
        self._turn = threading.Lock()
        if state["past"] is not None:
            header, moments = state["past"]
            moments = np.require(np.frombuffer(moments, "<f8"), np.float64, "A")
            self._native = self._native.restored(header, moments)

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
