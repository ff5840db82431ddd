"""RoPE settings against what transformers makes of the same configuration."""

import copy
import importlib
import json

import pytest
import reference
import rope_grad
import torch
import transformers

pytestmark = pytest.mark.filterwarnings("ignore:the model's")

SIZE = {
    "hidden_size": 64,
    "num_attention_heads": 4,
    "num_key_value_heads": 4,
    "num_hidden_layers": 6,
}
FACTORS = {"short_factor": [1, 1, 1.5, 2, 2, 3, 3, 4], "long_factor": [1, 2, 3, 5, 8, 9, 9, 20]}
ORIGINAL = {"original_max_position_embeddings": 24}
RULES = [
    {"rope_type": "linear", "factor": 3.0},
    {"type": "dynamic", "factor": 2.0},
    {"rope_type": "yarn", "factor": 4.0, **ORIGINAL},
    {
        "rope_type": "yarn",
        "factor": None,
        "truncate": False,
        "beta_fast": 2,
        "beta_slow": 0.1,
        **ORIGINAL,
    },
    {"rope_type": "yarn", "factor": 9.0, "mscale": 0.7, "mscale_all_dim": 1.3},
    {"rope_type": "yarn", "factor": 2.0, "attention_factor": 0.8, "rope_theta": 77.0},
    {
        "rope_type": "llama3",
        "factor": 8.0,
        "low_freq_factor": 0.5,
        "high_freq_factor": 3.0,
        **ORIGINAL,
    },
    {"rope_type": "longrope", **FACTORS, **ORIGINAL},
    {"rope_type": "longrope", "factor": 5.0, **FACTORS, **ORIGINAL},
]
FAMILIES = """
llama mistral ministral mixtral qwen2 qwen2_moe qwen3 qwen3_moe gemma gemma2 gemma3_text granite
granitemoe phi phi3 gpt_neox stablelm nemotron persimmon olmo olmo2 olmo3 olmoe starcoder2 falcon
smollm3 cohere cohere2 glm glm4 helium ernie4_5 modernbert
"""


def their_rotation(config, layer, q, k):
    """Queries and keys, turned by the model's own classes."""
    modeling = importlib.import_module(
        type(config).__module__.replace("configuration_", "modeling_")
    )
    embedding = next(
        kind for name, kind in vars(modeling).items() if name.endswith("RotaryEmbedding")
    )(config)
    positions, by_token = torch.arange(q.shape[2])[None], [x.transpose(1, 2) for x in (q, k)]
    if config.model_type == "llama4_text":
        if config.no_rope_layers[layer]:  # Despite the name, 1 marks a layer that turns.
            by_token = modeling.apply_rotary_emb(*by_token, embedding(q, positions))
        return [x.transpose(1, 2) for x in by_token]
    if config.model_type in ("gptj", "codegen"):
        turned, waves = config.rotary_dim, embedding(q, positions)
        theirs = [
            modeling.apply_rotary_pos_emb(x[..., :turned], *waves).transpose(1, 2) for x in by_token
        ]
    else:
        kind = [config.layer_types[layer]] if "full_attention" in config.rope_parameters else []
        cos, sin = embedding(q, positions, *kind)
        turned = cos.shape[-1]
        theirs = modeling.apply_rotary_pos_emb(q[..., :turned], k[..., :turned], cos, sin)
    return [torch.cat([a, b[..., turned:]], -1) for a, b in zip(theirs, (q, k), strict=True)]


def assert_same_logits(fields, length, layer=0):
    config = transformers.AutoConfig.for_model(**copy.deepcopy(fields))
    width = getattr(config, "head_dim", None) or config.hidden_size // config.num_attention_heads
    q, k, _, _ = reference.draw(length, d=width, batch=1, heads=1, key_heads=1)
    q_turned, k_turned = their_rotation(config, layer, q, k)
    values = torch.eye(length, dtype=torch.float64)[None, None]
    for source in (fields, config):
        rope = rope_grad.Rope.from_config(source, layer=layer)
        want = reference.attention(q_turned, k_turned, values, scale=0.1)
        assert (
            reference.error(rope_grad.attend(q, k, values, rope=rope, scale=0.1).out, want) < 2e-5
        )


@pytest.mark.parametrize("length", [24, 25, 100])
@pytest.mark.parametrize("key", ["rope_scaling", "rope_parameters"])
@pytest.mark.parametrize("rule", RULES)
def test_each_rule(rule, key, length):
    assert_same_logits(
        {"model_type": "llama", "max_position_embeddings": 48, key: rule, **SIZE}, length
    )


@pytest.mark.parametrize("model_type", FAMILIES.split())
def test_what_each_model_type_implies(model_type):
    assert_same_logits({"model_type": model_type, **SIZE}, 60)


@pytest.mark.parametrize("rotary", [{}, {"rotary_dim": 16}])
@pytest.mark.parametrize("model_type", ["gptj", "codegen"])
def test_the_older_keys_of_gptj(model_type, rotary):
    assert_same_logits({"model_type": model_type, "n_embd": 160, "n_head": 2, **rotary}, 60)


@pytest.mark.parametrize("layer", range(6))
@pytest.mark.parametrize("model_type", ["gemma3_text", "olmo3", "modernbert", "llama4_text"])
def test_layers_that_differ(model_type, layer):
    fields = {"model_type": model_type, "rope_scaling": RULES[0], **SIZE}
    assert_same_logits(fields, 60, layer)
    with pytest.raises(ValueError, match="layer number"):
        rope_grad.Rope.from_config(fields)


def test_a_file_brings_the_scale_and_the_width(tmp_path):
    fields = {
        "model_type": "gemma2",
        "head_dim": 8,
        "query_pre_attn_scalar": 4,
        "sliding_window": 9,
    }
    (tmp_path / "config.json").write_text(json.dumps(fields), encoding="utf-16")
    with pytest.warns(UserWarning, match="sliding_window"):
        rope = rope_grad.Rope.from_config(tmp_path)
    assert rope_grad.attend(*reference.draw(), rope=rope).report.scale == 0.5
    with pytest.raises(ValueError, match="width 8"):
        rope_grad.attend(*reference.draw(d=10), rope=rope)


@pytest.mark.parametrize(
    "section", [FACTORS, {"rope_type": "default", "factor": 2}, RULES[0] | {"low_freq_factor": 2}]
)
def test_factors_that_the_rule_does_not_read_get_a_warning(section):
    with pytest.warns(UserWarning, match=f"{list(section)[-1]}, which the RoPE rule"):
        rope_grad.Rope.from_config(SIZE | {"model_type": "llama", "rope_scaling": section})
