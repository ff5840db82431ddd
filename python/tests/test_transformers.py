"""The operator inside Hugging Face models, against their own eager attention."""

import pytest
import rope_grad.transformers
import torch
from rope_grad.torch import last_report
from transformers import (
    AttentionInterface,
    AutoConfig,
    AutoModel,
    AutoModelForCausalLM,
    masking_utils,
)

TOKENS = torch.randint(1, 50, (3, 24), generator=torch.Generator().manual_seed(0))
PADDING = (torch.arange(24) >= torch.tensor([[0], [7], [0]])) & (
    torch.arange(24) < torch.tensor([[24], [24], [19]])
)


def models(model_type="llama", auto=AutoModelForCausalLM, **fields):
    size = {
        "num_hidden_layers": 2,
        "hidden_size": 32,
        "intermediate_size": 32,
        "num_attention_heads": 4,
        "num_key_value_heads": 2,
    }
    for implementation in ("eager", rope_grad.transformers.register()):
        config = AutoConfig.for_model(
            model_type, vocab_size=50, initializer_range=0.3, **size | fields
        )
        torch.manual_seed(0)
        yield auto.from_config(config, attn_implementation=implementation).eval()


FAMILIES = [
    ("llama", {}),
    ("mistral", {"sliding_window": 5}),
    ("gemma2", {"sliding_window": 5, "head_dim": 8, "attn_logit_softcapping": 0.3}),
    ("gpt_oss", {"sliding_window": 5, "head_dim": 8, "num_local_experts": 4}),
    ("llama4_text", {"attention_chunk_size": 5, "head_dim": 8, "intermediate_size_mlp": 8}),
]


@pytest.mark.parametrize("padding", [None, PADDING])
@pytest.mark.parametrize(("model_type", "fields"), FAMILIES)
def test_logits_and_gradients_agree(model_type, fields, padding):
    results = []
    for model in models(model_type, **fields):
        logits = model(TOKENS, attention_mask=padding).logits
        logits = logits if padding is None else logits[padding]
        logits.square().mean().backward()
        results.append([logits, *(weight.grad for weight in model.parameters())])
    torch.testing.assert_close(results[1], results[0], rtol=1e-3, atol=5e-5)
    assert last_report().methods == ["exact"]


GEMMA_4 = {
    "num_hidden_layers": 4,
    "layer_types": ["sliding_attention", "full_attention"] * 2,
    "num_kv_shared_layers": 2,
    "head_dim": 8,
    "global_head_dim": 8,
    "sliding_window": 5,
}
GENERATORS = [
    *FAMILIES,
    ("mistral", {"sliding_window": 27}),
    # These drop queries from their masks.
    ("gemma4_text", GEMMA_4 | {"vocab_size_per_layer_input": 50, "hidden_size_per_layer_input": 8}),
    ("gemma4_unified_text", GEMMA_4),
    # This names a window in a keyword, but its mask has none.
    ("olmoe", {"sliding_window": 5, "num_experts": 4, "num_experts_per_tok": 2}),
]


@pytest.mark.parametrize(("model_type", "fields"), GENERATORS)
@torch.no_grad()
def test_generation_with_a_cache_agrees(model_type, fields):
    options = {"max_new_tokens": 6, "min_new_tokens": 6, "do_sample": False, "pad_token_id": 0}
    options |= {"output_logits": True, "return_dict_in_generate": True}

    def logits(model):
        found = [model(TOKENS, logits_to_keep=3).logits]
        for rows, cache in ((1, "dynamic"), (2, "dynamic"), (2, "static")):
            given = {"attention_mask": PADDING[:rows].long(), "cache_implementation": cache}
            found += model.generate(TOKENS[:rows], **given, **options).logits
        return found

    want, got = map(logits, models(model_type, **fields))
    torch.testing.assert_close(got, want, rtol=1e-3, atol=2e-4)


def window_mask(queries):
    """As Gemma 4's assistants make it, before they flip it."""
    _, model = models("mistral", sliding_window=2)
    return masking_utils.create_bidirectional_sliding_window_mask(
        model.config, torch.zeros(1, queries, 1), None, encoder_hidden_states=torch.zeros(1, 6, 1)
    )


def test_a_flipped_mask_is_applied_or_refused():
    assert call(window_mask(1).flip(-1)) == [4] * 6
    assert call(window_mask(6)) == [1, 1.5, 2, 3, 3.5, 4]
    with pytest.raises(NotImplementedError, match="keys were moved"):
        call(window_mask(6).flip(-1))


POSITIONS = torch.cat([torch.arange(9), torch.arange(15)])[None]
WINDOWED = [
    ("mistral", {"sliding_window": 5}),
    ("modernbert", {"local_attention": 6, "pad_token_id": 0}),
]


@pytest.mark.parametrize(("model_type", "fields"), [("llama", {}), WINDOWED[0]])
def test_packed_sequences_do_not_mix(model_type, fields):
    eager, ours = models(model_type, **fields)
    want = torch.cat([eager(part).logits for part in TOKENS.split([9, 15], 1)], 1)
    ends = torch.tensor([0, 9, 24, 33, 48, 57, 72], dtype=torch.int32)
    compiled = torch.compile(ours, backend="aot_eager", fullgraph=True)
    for options in ({"use_cache": False}, {"cu_seq_lens_q": ends, "cu_seq_lens_k": ends}):
        for model in (ours, compiled):
            got = model(TOKENS, position_ids=POSITIONS, **options).logits
            torch.testing.assert_close(got, want, rtol=1e-3, atol=1e-4)


def test_sequence_ends_that_leave_out_padding_are_refused():
    _, ours = models()
    ends = torch.tensor([0, 24, 41, 60], dtype=torch.int32)
    with pytest.raises(NotImplementedError, match="cu_seq_lens_q"):
        ours(TOKENS, attention_mask=PADDING, cu_seq_lens_q=ends)


def test_a_trained_position_bias_gets_its_gradient():
    results = []
    for model in models("t5", AutoModel, d_kv=8, d_ff=8, num_decoder_layers=1):
        out = model(TOKENS, PADDING.long(), decoder_input_ids=TOKENS[:, :7])[0]
        (out * out.detach().sin()).sum().backward()
        results.append([out, *(weight.grad for weight in model.parameters())])
    torch.testing.assert_close(results[1], results[0], rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("reentrant", [False, True])
def test_training_with_dropout_is_the_same_under_checkpointing(reentrant):
    _, model = models("mistral", sliding_window=5, attention_dropout=0.3)

    def gradients(training=True):
        torch.manual_seed(0)
        model.train(training).zero_grad()
        model(TOKENS, attention_mask=PADDING, labels=TOKENS, use_cache=False).loss.backward()
        return torch.cat([weight.grad.flatten() for weight in model.parameters()])

    want = gradients()
    assert not torch.allclose(want, gradients(False), atol=1e-3)
    model.gradient_checkpointing_enable({"use_reentrant": reentrant})
    torch.testing.assert_close(gradients(), want)


@torch.no_grad()
def test_a_forced_polynomial_takes_the_triangle_of_a_dense_mask():
    eager, ours = models("falcon", num_key_value_heads=4)
    for model in (eager, ours):
        for layer in model.transformer.h:
            layer.self_attention.query_key_value.weight.mul_(0.1)
    rope_grad.transformers.register(method="polynomial")
    got, want = (model(TOKENS, attention_mask=PADDING).logits for model in (ours, eager))
    assert last_report().methods == ["polynomial"]
    torch.testing.assert_close(got[PADDING], want[PADDING], rtol=0, atol=5e-3)


def assert_agrees_with_eager(model_type, auto, **fields):
    eager, ours = models(model_type, auto, num_key_value_heads=4, pad_token_id=0, **fields)
    # With one row, a mask of the wrong form would broadcast.
    for rows, padding in ((1, None), (3, None), (3, PADDING)):
        options = {} if padding is None else {"attention_mask": padding.long()}
        want, got = (model(TOKENS[:rows], **options)[0] for model in (eager, ours))
        real = slice(None) if padding is None else padding
        torch.testing.assert_close(got[real], want[real], rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("model_type", ["bloom", "mpt", "xglm", "mpnet", "roformer", "rembert"])
def test_attention_code_of_a_models_own_gets_the_mask_it_expects(model_type):
    with pytest.warns(UserWarning, match="attention code of its own"):
        assert_agrees_with_eager(model_type, AutoModel)


@pytest.mark.filterwarnings("error:.*rope_grad")
@pytest.mark.parametrize("model_type", ["bert", "splinter", "falcon", "bigbird_pegasus"])
def test_encoders_and_models_that_touch_their_masks(model_type):
    small = {"encoder_ffn_dim": 8, "decoder_ffn_dim": 8, "decoder_layers": 1}
    fields = small | {"attention_type": "original_full"} if "pegasus" in model_type else {}
    assert_agrees_with_eager(model_type, AutoModel, **fields)


@pytest.mark.parametrize(("model_type", "fields"), [("llama", {}), ("bert", {}), *WINDOWED])
def test_padding_windows_and_packing_take_no_square_matrix(model_type, fields):
    _, model = models(model_type, AutoModel, **fields)
    inner, sizes = AttentionInterface()["rope_grad"], []

    def measuring(module, query, key, value, mask, **keywords):
        sizes.append(0 if mask is None else mask.untyped_storage().nbytes())
        return inner(module, query, key, value, mask, **keywords)

    AttentionInterface.register("rope_grad", measuring)
    model(TOKENS, attention_mask=PADDING)
    model(TOKENS, position_ids=POSITIONS, use_cache=False)
    assert sizes and max(sizes) <= 4 * PADDING.numel()


@pytest.mark.parametrize(
    ("model_type", "fields"), [("llama", {}), ("falcon", {}), ("bert", {}), *WINDOWED]
)
@torch.no_grad()
def test_a_padded_model_compiles_whole_and_exports(model_type, fields):
    eager, ours = models(model_type, AutoModel, **fields)
    options = {"attention_mask": PADDING.long(), "use_cache": False}
    unpadded = options | {"attention_mask": torch.ones_like(TOKENS)}
    exported = torch.export.export(ours, (TOKENS,), unpadded).module()
    want = eager(TOKENS, **options)[0]
    torch.compiler.reset()
    for model in (ours, torch.compile(ours, backend="aot_eager", fullgraph=True), exported):
        got = model(TOKENS, **options)[0]
        torch.testing.assert_close(got[PADDING], want[PADDING], rtol=1e-3, atol=1e-4)


def call(mask=None, **keywords):
    """Six equal tokens whose values count up, so that a row shows which keys it saw."""
    attend = AttentionInterface()[rope_grad.transformers.register()]
    zeros, values = torch.zeros(1, 1, 6, 2), torch.arange(6.0).reshape(1, 1, 6, 1)
    return attend(torch.nn.Module(), zeros, zeros, values, mask, **keywords)[0].flatten().tolist()


CAUSAL = torch.ones(1, 1, 6, 6, dtype=torch.bool).tril()


@pytest.mark.parametrize(
    "keywords",
    [
        {"block_indices": torch.zeros(1)},
        {"attention_chunk_size": 5},
        {"block_sequence_ids": torch.zeros(1, 6)},
        {"from_a_later_version": False},
    ],
    ids=lambda keywords: next(iter(keywords)),
)
def test_a_keyword_that_is_not_applied_is_refused_by_name(keywords):
    with pytest.raises(NotImplementedError, match=f"apply {next(iter(keywords))}$"):
        call(**keywords)


def test_keywords_that_change_nothing_pass():
    whole = torch.tensor([0, 6])
    harmless = {"use_cache": True, "num_items_in_batch": 3, "sinks": None, "sliding_window": 6}
    assert call(cu_seq_lens_q=whole, cu_seq_lens_k=whole, **harmless) == [2.5] * 6
    with pytest.warns(UserWarning, match="output_attentions"):
        assert call(is_causal=True, output_attentions=True) == [0, 0.5, 1, 1.5, 2, 2.5]


def test_chosen_keys_join_the_mask():
    assert call(CAUSAL, indices=torch.tensor([0, 2, -1]).expand(1, 6, 3)) == [0, 0, 1, 1, 1, 1]


LAST_DOUBLED = torch.tensor([1, 1, 1, 1, 1, 2.0]).log().expand(1, 1, 6, 6)


@pytest.mark.parametrize(
    ("mask", "keywords", "rows"),
    [
        (None, {"sliding_window": 2}, [0.5, 1, 2, 3, 4, 4.5]),
        (CAUSAL, {"sliding_window": 2}, [0, 0.5, 1, 1.5, 2, 2.5]),
        (None, {"cu_seq_lens_q": torch.tensor([0, 2, 6])}, [0.5, 0.5, 3.5, 3.5, 3.5, 3.5]),
        (None, {"s_aux": torch.zeros(1)}, [15 / 7] * 6),
        (None, {"sinks": torch.arange(6.0).log().view(1, 1, 6, 1)}, [15 / n for n in range(6, 12)]),
        (LAST_DOUBLED, {}, [20 / 7] * 6),
        (CAUSAL, {"position_bias": LAST_DOUBLED}, [0, 0.5, 1, 1.5, 2, 20 / 7]),
    ],
)
def test_keywords_and_biases_are_applied(mask, keywords, rows):
    assert call(mask, **keywords) == pytest.approx(rows)
