"""Opens a recipe of format 1, which holds a whole config.json, with the meaning that it had there.

A model may have been trained with that rotation, so nothing here follows transformers any further.
The configuration was checked before it was stored.
"""

import json
from typing import Any

from . import _native

Fields = dict[str, Any]
FULL, SLIDING = "full_attention", "sliding_attention"

_SIZE = {"hidden": 4096, "heads": 32}
_GEMMA = {"head_dim": 256, "scale": 0.0625}
# `local` is the base of sliding layers. A layer is full or unturned once in each `period`.
_FAMILIES: dict[str, tuple[str, float, int, Fields]] = {
    # Types: layout, base, max_position_embeddings, the rest.
    "llama": ("half", 1e4, 2048, _SIZE),
    "falcon olmo olmo2": ("half", 1e4, 2048, {}),
    "olmoe starcoder2": ("half", 1e4, 4096, {}),
    "olmo3": ("half", 5e5, 2048, {"period": 4, "local": 5e5}),
    "mistral ministral": ("half", 1e4, 131072, _SIZE),
    "mixtral": ("half", 1e6, 131072, {}),
    "qwen2": ("half", 1e4, 32768, _SIZE),
    "qwen2_moe qwen3_moe": ("half", 1e4, 32768, {}),
    "qwen3": ("half", 1e4, 32768, {"head_dim": 128}),
    "gemma": ("half", 1e4, 8192, {"head_dim": 256}),
    "gemma2": ("half", 1e4, 8192, _GEMMA),
    "gemma3 gemma3_text": ("half", 1e6, 131072, _GEMMA | {"period": 6, "local": 1e4}),
    "granite granitemoe": ("half", 1e4, 2048, {"scale": 1.0}),
    "phi": ("half", 1e4, 2048, {"share": 0.5}),
    "phi3": ("half", 1e4, 4096, {"original": 4096}),
    "gpt_neox": ("half", 1e4, 2048, {"share": 0.25}),
    "stablelm": ("half", 1e4, 4096, {"share": 0.25}),
    "nemotron": ("half", 1e4, 4096, {"share": 0.5}),
    "persimmon": ("half", 1e4, 16384, {"share": 0.5}),
    "smollm3": ("half", 2e6, 32768, {"interval": 4}),
    "modernbert": ("half", 1.6e5, 8192, {"period": 3, "local": 1e4, "full_first": True}),
    "gptj codegen": ("interleaved", 1e4, 2048, {"rotary_dim": 64}),
    "cohere": ("interleaved", 5e5, 8192, {}),
    "cohere2": ("interleaved", 1e4, 8192, {"period": 4, "full_unturned": True}),
    "glm glm4": ("interleaved", 1e4, 131072, {"share": 0.5, "head_dim": 128}),
    "helium": ("interleaved", 1e5, 4096, {"head_dim": 128}),
    "ernie4_5": ("interleaved", 5e5, 131072, {"head_dim": 128}),
    "llama4 llama4_text": ("interleaved", 5e5, 131072, {"head_dim": 128, "interval": 4}),
}


def _first(fields: Fields, keys: str, default: Any = None) -> Any:
    return next((fields[key] for key in keys.split() if fields.get(key) is not None), default)


def _kind(model: Fields, family: Fields, layer: int) -> Any:
    if model.get("layer_types"):
        return model["layer_types"][layer]
    if "period" not in family:
        return None
    if "full_first" in family:
        return SLIDING if layer % _first(model, "global_attn_every_n_layers", 3) else FULL
    period = _first(model, "sliding_window_pattern _sliding_window_pattern", family["period"])
    return SLIDING if (layer + 1) % period else FULL


def _is_turned(model: Fields, family: Fields, layer: int) -> bool:
    if model.get("no_rope_layers"):
        return bool(model["no_rope_layers"][layer] != 0)
    if "interval" in family:
        return bool((layer + 1) % _first(model, "no_rope_layer_interval", 4))
    return "full_unturned" not in family or _kind(model, family, layer) != FULL


def _parameters(model: Fields, family: Fields, layer: int) -> Fields | None:
    """Both sections, merged; or nothing if the layer has no rotation."""
    if not _is_turned(model, family, layer):
        return None
    kind = _kind(model, family, layer)
    local = _first(model, "rope_local_base_freq local_rope_theta", family.get("local"))
    local = local if kind == SLIDING else None
    gathered: Fields = {}
    for section in (model.get("rope_parameters") or {}, model.get("rope_scaling") or {}):
        if any(isinstance(value, dict) for value in section.values()):
            if not section[kind] and "local" not in family:
                return None
            section = section[kind] or {}
        elif local is not None and "full_first" not in family:
            continue
        if section.get("type") is not None:
            gathered.pop("rope_type", None)
        gathered |= {key: value for key, value in section.items() if value is not None}
    if "original" in family and _first(gathered, "rope_type type") in ("su", "yarn"):
        gathered["rope_type"] = "longrope"
    theta = _first(model, "rope_theta global_rope_theta rotary_emb_base", family["theta"])
    return {"rope_theta": theta if local is None else local} | gathered


def settings(config: str, layer: int | None, layout: str | None) -> Fields:
    """Spells everything out, for today's reader to take as a model of no type."""
    data = config.encode("latin-1")
    root = json.loads(data.decode(json.detect_encoding(data), "replace"))
    model = root.get("text_config") or root
    model_type = _first(model, "model_type", root.get("model_type"))
    found = (row for types, row in _FAMILIES.items() if model_type in types.split())
    own_layout, theta, longest, family = next(found, (layout, 1e4, None, {}))
    parameters = _parameters(model, family | {"theta": theta}, layer or 0)
    original = "original_max_position_embeddings"
    plain = {
        "head_dim": _first(model, "head_dim", family.get("head_dim")),
        "hidden_size": _first(model, "hidden_size n_embd", family.get("hidden")),
        "num_attention_heads": _first(model, "num_attention_heads n_head", family.get("heads")),
        "query_pre_attn_scalar": model.get("query_pre_attn_scalar"),
        "attention_multiplier": _first(model, "attention_multiplier", family.get("scale")),
        "rotary_dim": _first(model, "rotary_dim", family.get("rotary_dim")),
        "rotary_pct": _first(model, "partial_rotary_factor rotary_pct", family.get("share")),
        "max_position_embeddings": _first(model, "max_position_embeddings n_positions", longest),
        original: _first(model, original, family.get("original")),
        "rope_parameters": parameters,
        "no_rope_layers": [parameters is not None],
    }
    text = _native.model_settings(json.dumps(plain).encode(), 0, layout or own_layout)
    return dict(json.loads(text))
