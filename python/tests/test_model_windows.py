"""The window that the command takes from a config, against the mask that the model builds."""

import copy
import json
import re

import numpy as np
import pytest
import tiny_models
import torch
import transformers
from test_files import run
from test_model_types import KNOWN, NEEDED, TABLE

RULES = json.loads(TABLE.with_name("windows.json").read_text())
SWITCHED = {"use_sliding_window": True, "sliding_window": 5, "max_window_layers": 2}
VARIANTS = [
    *(
        (name, SWITCHED)
        for name in ("qwen2", "qwen3", "qwen2_moe", "qwen3_moe", "smollm3", "dots1")
    ),
    *((name, {"sliding_window": 5}) for name in ("qwen2", "mixtral", "phi3", "starcoder2", "doge")),
    ("mistral", {"sliding_window": None}),
    ("gemma2", {"layer_types": ["full_attention", "sliding_attention"] * 2}),
    ("gemma3_text", {"use_bidirectional_attention": True, "sliding_window": 10}),
    ("modernbert", {"local_attention": 10}),
    ("modernbert-decoder", {"local_attention": 10}),
]
FAR = 20_000


def reaches_of(config):
    """For each layer, how many keys before its own a query sees, and the width of a head."""
    found = {}

    def measure(batch_size, q_length, kv_length, mask_function, **_):
        zero, keys = torch.tensor(0), torch.arange(FAR)
        before = int(mask_function(zero, zero, torch.tensor(FAR), keys).expand(FAR).sum())
        latest[:] = [None if before == FAR else before]
        mask = torch.zeros(batch_size, 1, q_length, kv_length)
        mask.reach = latest[0]
        return mask

    def listen(module, query, key, value, attention_mask, **_):
        # A model with one kind of layer may add to its mask before it hands it on.
        common = None if hasattr(config, "layer_types") else latest[0]
        found[module] = getattr(attention_mask, "reach", common), query.shape[-1]
        return value.new_zeros(1, query.shape[2], query.shape[1], value.shape[-1]), None

    latest = [None]
    transformers.AttentionInterface.register("measuring", listen)
    transformers.AttentionMaskInterface.register("measuring", measure)
    small = transformers.AutoConfig.for_model(**tiny_models.shrunk(config))
    model = tiny_models.build(small, "measuring").eval()
    with torch.no_grad():
        model(torch.ones(1, 4, dtype=torch.long), use_cache=False)
    named = ((name, module) for name, module in model.named_modules() if module in found)
    return {int(re.findall(r"\d+", name)[0]): found[module] for name, module in named}


def attend(folder, fields, width, *flags):
    (folder / "config.json").write_text(json.dumps(fields))
    np.savez(folder / "in.npz", **dict.fromkeys("qkv", np.arange(9.0)[:, None] * np.ones(width)))
    flags = "--config", folder, "--json", "--scale", 0, *flags
    done = run("attend", folder / "in.npz", "-o", folder / "out.npz", *flags)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout), done.stderr


def check(model_type, fields, folder):
    brief = {"model_type": model_type, **NEEDED.get(model_type, {}), **fields}
    config = transformers.AutoConfig.for_model(**copy.deepcopy(brief))
    layers = list(reaches_of(config).items())
    assert layers
    for layer, (reach, width) in layers[:6] + layers[6:][-1:]:
        for source in (brief, json.loads(config.to_json_string())):
            report, warnings = attend(folder, source, width, "--layer", layer)
            assert report.get("window_size") == (None if reach is None else [reach] * 2), layer
            assert "window" not in warnings


@pytest.mark.parametrize(
    "name", [name for rule in RULES for name in rule["types"] if name in KNOWN]
)
def test_the_default_config(name, tmp_path):
    check(name, {}, tmp_path)


@pytest.mark.parametrize(("name", "fields"), VARIANTS)
def test_keys_that_set_a_window(name, fields, tmp_path):
    check(name, {"num_hidden_layers": 4} | fields, tmp_path)


def test_the_window_is_applied_overridden_or_warned_of(tmp_path):
    def last_mean(model_type, *flags):
        fields = {"model_type": model_type, "head_dim": 2, "sliding_window": 3}
        _, warnings = attend(tmp_path, fields, 2, "--causal", *flags)
        return np.load(tmp_path / "out.npz")["out"][-1, 0], "window" in warnings

    assert last_mean("mistral") == (7, False)
    assert last_mean("mistral", "--window-size", "-1,-1") == (4, False)
    assert last_mean("mistral", "--window-size", 1, -1) == (7.5, False)
    assert last_mean("gemma2", "--layer", 0) == (7, False)
    assert last_mean("gemma2") == last_mean("llama") == (4, True)
