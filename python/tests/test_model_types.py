"""Every model type that we know, layer by layer, against the model itself."""

import copy
import json
import warnings
from pathlib import Path

import pytest
import reference
import tiny_models
import torch
from rope_grad import Rope
from transformers import AutoConfig
from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES

pytestmark = pytest.mark.filterwarnings("ignore:the model's")

TABLE = Path(__file__).parents[2] / "crates/rope-grad/src/config/families.json"
# The others are the multimodal types around some of these.
KNOWN = [
    name
    for family in json.loads(TABLE.read_text())
    for name in family["types"]
    if f"{name}_text" not in family["types"]
]
POSITIONS = torch.tensor([1, 3, 2, 7, 60, 500, 2000])
HYBRID = {"num_hidden_layers": 2, "layer_types": ["linear_attention", "full_attention"]}
# What a default config lacks before its model can be built, or has attention at all.
NEEDED = {
    "bamba": {"attn_layer_indices": [1]},
    "dots1": {"n_routed_experts": 4, "n_shared_experts": 1, "num_experts_per_tok": 2},
    "glm4_moe": {"head_dim": 16},
    "granitemoehybrid": HYBRID,
    "hunyuan_v1_dense": {"head_dim": 16},
    "hunyuan_v1_moe": {"head_dim": 16},
    "lfm2_moe": {"num_hidden_layers": 2, "layer_types": ["conv", "full_attention"]},
    "ministral": {"head_dim": 16},
    "nemotron": {"num_key_value_heads": 2},
    "qwen4_exp_text": {
        **dict.fromkeys(["indexer_n_heads", "indexer_kv_heads"], 1),
        **{"indexer_head_dim": 256, "indexer_budget": 8, "indexer_compress_ratio": 2},
    },
}
LINEAR = {"rope_type": "linear", "factor": 4.0}
SLIDING_FIRST = ["sliding_attention", "full_attention"]
VARIANTS = [
    ("llama", {"partial_rotary_factor": 0.5, "rotary_dim": 4, "attention_multiplier": 3}),
    ("llama", {"rope_parameters": {"rope_theta": 500.0}, "rope_scaling": LINEAR}),
    ("apertus", {"rope_theta": 500.0}),
    ("apertus", {"rope_scaling": LINEAR}),
    ("bamba", {"partial_rotary_factor": 0.25}),
    ("cohere2", {"sliding_window_pattern": 2}),
    ("exaone4", {"sliding_window": None, "layer_types": ["full_attention"] * 4}),
    ("gemma3_text", {"rope_scaling": LINEAR, "sliding_window_pattern": 2}),
    ("gpt_neox", {"rope_theta": 9.0, "rotary_emb_base": 500, "partial_rotary_factor": 0.5}),
    (
        "gemma3_text",
        {"rope_scaling": {"type": "linear", "factor": 4.0}, "sliding_window_pattern": 2},
    ),
    ("gpt_oss", {"rope_theta": 500.0}),
    ("mellum", {"partial_rotary_factor": 0.5}),
    ("phi", {"rope_scaling": {"type": "yarn", "factor": 4.0}}),
    ("gptj", {"rope_theta": 9.0}),
    ("granite_swa", {"layer_rope_theta": [500.0, 0, 9.0, 500.0]}),
    ("granitemoehybrid", {"position_embedding_type": "rope", **HYBRID}),
    ("laguna", {"layer_types": SLIDING_FIRST * 2}),
    ("minimax_m2", {"rotary_dim": 64}),
    ("modernbert", {"rope_scaling": LINEAR, "local_rope_theta": 9.0, "rope_theta": 7.0}),
    ("olmo_hybrid", {"rope_parameters": {"rope_theta": None}}),
    ("smollm3", {"no_rope_layer_interval": 2}),
]


def turned(rope, x, positions):
    """With the largest error that the model's f32 angles explain, for each entry."""
    rotated = reference.rotate(x.double(), rope, positions)
    speeds = torch.zeros(x.shape[-1], dtype=torch.float64)
    frequencies = torch.tensor(rope.frequencies, dtype=torch.float64)
    speeds[: rope.rotary_dim] = (
        frequencies.repeat(2) if rope.layout == "half" else frequencies.repeat_interleave(2)
    )
    return rotated, 2e-6 * (1 + positions.abs()[:, None] * speeds) * x.abs().max()


def assert_same_rotation(rope, layer):
    assert rope.scale == pytest.approx(layer.scale)
    plain = Rope(rope.rotary_dim, layout=rope.layout, frequencies=rope.frequencies)
    want, slack = turned(plain, layer.at_one, POSITIONS - 1)
    assert ((layer.at_positions - want).abs() <= slack).all() and want.abs().max() > 0
    assert (layer.rotation is None) == (rope.rotary_dim == 0)
    if layer.rotation:
        # This shows the attention factor, and a model that reorders its channels.
        before, after = (x[..., : rope.rotary_dim].flatten(0, -2) for x in layer.rotation)
        want, slack = turned(rope, before, torch.ones(len(before)))
        assert ((after - want).abs() <= slack).all()


def check(model_type, fields):
    """The file may be as brief as `fields`, or spell everything out as transformers saves it."""
    brief = {"model_type": model_type, **NEEDED.get(model_type, {}), **fields}
    config = AutoConfig.for_model(**copy.deepcopy(brief))
    layers = tiny_models.layers_of(config, POSITIONS)
    assert layers
    for index, layer in layers.items():
        for source in (config, brief):
            assert_same_rotation(Rope.from_config(source, layer=index), layer)


@pytest.mark.parametrize("model_type", KNOWN)
def test_the_default_config(model_type):
    check(model_type, {})


@pytest.mark.parametrize(("model_type", "fields"), VARIANTS)
def test_keys_that_only_some_types_read(model_type, fields):
    check(model_type, {"num_hidden_layers": 4} | fields)


def test_most_language_models_load_unaided():
    # By default, an odd number of the channels of glm4_moe would turn.
    known = (MODEL_FOR_CAUSAL_LM_MAPPING_NAMES.keys() & KNOWN) - {"glm4_moe"}
    assert len([Rope.from_config(AutoConfig.for_model(name), layer=0) for name in known]) >= 100


def test_an_unknown_type_warns_once_with_its_unread_keys():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rope = Rope.from_config(
            {"model_type": "novel", "head_dim": 4, "swa_rope_theta": 9}, layout="half"
        )
    (warning,) = caught
    assert all(words in str(warning.message) for words in ("novel", "Llama", "swa_rope_theta = 9"))
    assert warning.filename == __file__ and rope.frequencies == [1.0, 0.01]
