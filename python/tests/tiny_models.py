"""Hugging Face models made tiny, and the rotation that each of their layers really applies."""

import copy
import re
import sys
from typing import NamedTuple
from unittest import mock

import torch
import transformers

SMALL = {
    r"vocab_size(_per_layer_input)?|\w*ngram\w*vocab\w*": 64,
    r"\w*(intermediate|ffn_hidden)_size\w*|block_ff_dim|lru_width|mamba_d_ssm": 16,
    r"num_(local_|routed_)?experts|n_routed_experts|moe_num_experts": 4,
    r"num_experts_per_tok(en)?|top_k_experts|moe_k|moe_topk|mamba_n_heads": 2,
    r"linear_num_\w+_heads|mamba_d_state|mamba_chunk_size|\w*num_(attention|key_value)_heads": 2,
    r"n_group|topk_group|index_num_heads": 1,
}


def shrunk(config):
    """The fields of a config with two heads and little else, but the same layers and head width."""
    fields = copy.deepcopy(config.to_dict())
    for key, value in fields.items():
        size = next((size for keys, size in SMALL.items() if re.fullmatch(keys, key)), None)
        if size and type(value) is int:
            fields[key] = min(size, value)
        elif size and isinstance(value, list):
            fields[key] = [size] * len(value)
        elif key.endswith("token_id") and value is not None:
            fields[key] = 0
    heads = "n_head" if "n_head" in fields else "num_attention_heads"
    width = "n_embd" if "n_embd" in fields else "hidden_size"
    fields |= {heads: 4 if config.model_type == "codegen" else 2}
    fields[width] = config.hidden_size // config.num_attention_heads * fields[heads]
    for tower in ("vision_config", "audio_config"):
        if tower in fields:
            fields[tower] |= {"num_hidden_layers": 1, "num_blocks": 1}
    if "mamba_d_head" in fields:
        fields["mamba_d_head"] = "auto"
    if "num_attention_heads_per_layer" in fields:
        fields["num_attention_heads_per_layer"] = None
    return fields


class Layer(NamedTuple):
    """What one layer hands to attention."""

    scale: float
    # Queries and keys, side by side as heads: with every position 1, and at the given positions.
    at_one: torch.Tensor
    at_positions: torch.Tensor
    # What went into and came out of the model's rotation at position 1, if it has one.
    rotation: tuple[torch.Tensor, torch.Tensor] | None


def layers_of(config, positions):
    """Runs the model, with an attention that returns zeros, so that no layer affects the next."""
    seen, rotated = {}, []

    def listen(module, query, key, value, attention_mask, scaling=None, **_):
        heads = torch.cat([query, key], 1).double()
        scale = query.shape[-1] ** -0.5 if scaling is None else scaling
        seen.setdefault(module, []).append((float(scale), heads, rotated[-1] if rotated else None))
        rotated.clear()
        return value.new_zeros(1, query.shape[2], query.shape[1], value.shape[-1]), None

    def watched(rotate):
        def watch(first, *rest, **options):
            result = rotate(first, *rest, **options)
            rotated.append((first, result[0] if isinstance(result, tuple) else result))
            return result

        return watch

    transformers.AttentionInterface.register("listening", listen)
    torch.manual_seed(0)
    model = build(transformers.AutoConfig.for_model(**shrunk(config)), "listening").eval()
    code = vars(sys.modules[type(model).__module__])
    rotations = {name: watched(code[name]) for name in code if name.startswith("apply_rotary")}
    tokens = torch.randint(1, 50, (1, len(positions)))
    with torch.no_grad(), mock.patch.dict(code, rotations):
        for given in (torch.ones_like(positions), positions):
            model(tokens, position_ids=given[None], use_cache=False)
    layers = {}
    for name, module in model.named_modules():
        if module in seen:
            calls = seen[module]
            (scale, at_one, rotation), (_, at_positions, _) = calls[0], calls[len(calls) // 2]
            layers[int(re.findall(r"\d+", name)[0])] = Layer(scale, at_one, at_positions, rotation)
    return layers


def build(config, implementation):
    options = {"attn_implementation": implementation, "experts_implementation": "eager"}
    for auto in (transformers.AutoModelForCausalLM, transformers.AutoModel):
        if type(config) in auto._model_mapping:
            return auto.from_config(config, **options, dtype=torch.float32)
    # The text model inside a multimodal one.
    model = getattr(transformers, type(config).__name__.replace("Config", "Model"))
    return model._from_config(config, **options, dtype=torch.float32)
