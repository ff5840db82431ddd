"""Selecting from, copying and storing a stream, and the cache of `LongAttention`."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import reference
import torch
from rope_grad import Rope, Stream
from test_long_attention import KINDS, layer_and_input

COPIES = [copy.copy, copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))]
# A layer, its cache after 30 tokens, the next tokens, and their rows.
FORMAT_1 = Path(__file__).parent / "releases/cache_format_1.pt"


@pytest.mark.parametrize("duplicate", COPIES)
def test_a_copied_stream_goes_its_own_way(duplicate):
    # In f16, unit vectors pass the bound a little, which a copy must go on allowing.
    q, k, v, _ = (x.half().numpy() for x in reference.draw(d=4, unit=True))
    stream = duplicate(Stream(logit_bound=1.0, scale=1.0, rope=Rope(4)))
    stream.push(q, k, v, log_decay=np.float32([-0.1]))
    twin, chosen = duplicate(stream), duplicate(stream).select(np.array([1, -1, 0]))
    assert twin.report == stream.report
    want = stream.push(q, k, -v)
    assert twin.position == 50 and np.array_equal(twin.push(q, k, -v), want)
    assert np.array_equal(chosen.push(*(x[[1, 1, 0]] for x in (q, k, -v))), want[[1, 1, 0]])


def test_a_stream_of_a_later_format_is_refused():
    stream = Stream(logit_bound=1.0)
    stream.push(*np.zeros((3, 1, 2)))
    state = stream.__getstate__()
    header, moments = state["past"]
    later = header.replace('"version":1', '"version":2'), moments
    for change in ({"format": 2}, {"past": later}):
        with pytest.raises(ValueError, match="stored in format 2"):
            stream.__setstate__(state | change)


def test_threads_that_share_a_stream_take_turns():
    stream, x = Stream(logit_bound=1.0, threads=1), np.full((500, 4), 0.3, "f4")
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(lambda _: stream.push(x, x, x), range(100)))
    assert stream.position == 50_000


@pytest.mark.parametrize("kind", KINDS)
def test_a_cache_is_selected_copied_and_stored(kind):
    layer, x = layer_and_input(**kind)
    _, cache = layer.decode(x[:, :80])
    want, rows = layer(x)[:, 80:], torch.tensor([1, 1, 0])
    for duplicate in COPIES:
        got, _ = duplicate(layer).decode(x[rows, 80:], duplicate(duplicate(cache).select(rows)))
        torch.testing.assert_close(got, want[rows], rtol=0, atol=1e-6)
    torch.testing.assert_close(layer.decode(x[:, 80:], cache)[0], want, rtol=0, atol=1e-6)
    assert layer.decode(x[:0, 80:], cache.select([]))[0].shape == (0, 10, 32)
    for bad, error in (
        ([2], ValueError),
        ([0.5], TypeError),
        (rows > 0, TypeError),
        (1, TypeError),
    ):
        with pytest.raises(error, match="rows"):
            cache.select(bad)


def test_a_cache_of_format_1_goes_on():
    layer, cache, x, want = torch.load(FORMAT_1, weights_only=False)
    torch.testing.assert_close(layer.decode(x, cache)[0], want)


@pytest.mark.parametrize("kind", [{}, {"local_heads": 0}, {"window": 1}])
def test_a_cache_whose_parts_disagree_is_refused(kind):
    layer, x = layer_and_input(**kind)
    cache, other = layer.decode(x)[1], layer.decode(x[:, :50])[1]
    pushed = copy.deepcopy(cache)
    pushed.stream.push(*np.zeros((2, 2, 2, 1, 4)), np.zeros((2, 2, 1, 8)))
    broken = [
        type(cache)(*(part.flip(0) for part in cache[:4]), cache.stream),
        cache._replace(stream=other.stream),
        cache._replace(stream=None),
        cache._replace(key_mask=cache.key_mask[:1]),
        pushed,
    ]
    if not kind:
        broken.append(copy.deepcopy(cache))
        broken[-1].value.copy_(cache.value.flip(0))
    for cache in broken:
        with pytest.raises(ValueError, match="cache"):
            layer.decode(x, cache)


def test_local_heads_alone_may_be_reordered_by_hand_but_not_in_part():
    layer, x = layer_and_input(global_heads=0)
    _, cache = layer.decode(x)
    flipped = type(cache)(*(part.flip(0) for part in cache[:4]), None)
    assert torch.equal(layer.decode(x, flipped)[0], layer.decode(x, cache.select([1, 0]))[0])
    with pytest.raises(ValueError, match="no longer agree"):
        layer.decode(x, cache._replace(key=flipped.key))


@pytest.mark.parametrize("kind", KINDS)
def test_the_cache_of_another_layer_is_refused(kind):
    layer, x = layer_and_input(**kind)
    _, cache = layer.decode(x)
    with pytest.raises(ValueError, match="its window is"):
        layer_and_input(**kind | {"window": 21})[0].decode(x, cache)
    other = copy.deepcopy(layer)
    for changed in (other, layer):
        changed.in_proj.reset_parameters()
    with pytest.raises(ValueError, match="other weights"):
        other.decode(x, cache)
    # A layer that has learned since is still the same layer.
    assert layer.decode(x, cache)[0].isfinite().all()
