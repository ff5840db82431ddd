"""The operator inside Hugging Face models, against their own eager attention."""

import pytest
import rope_grad.transformers
import torch
from rope_grad.torch import last_report
from transformers import AttentionInterface, AutoConfig, AutoModel, AutoModelForCausalLM

TOKENS = torch.randint(1, 50, (3, 24), generator=torch.Generator().manual_seed(0))
PADDING = (torch.arange(24) >= torch.tensor([[0], [7], [0]])) & (
    torch.arange(24) < torch.tensor([[24], [24], [19]])
)


def models(model_type="llama", auto=AutoModelForCausalLM, **fields):
    size = {
        "hidden_size": 32,
        "intermediate_size": 32,
        "num_attention_heads": 4,
        "num_key_value_heads": 2,
    }
    for implementation in ("eager", rope_grad.transformers.register()):
        config = AutoConfig.for_model(
            model_type, vocab_size=50, num_hidden_layers=2, initializer_range=0.3, **size | fields
        )
        torch.manual_seed(0)
        yield auto.from_config(config, attn_implementation=implementation).eval()


@pytest.mark.parametrize("padding", [None, PADDING])
@pytest.mark.parametrize(
    ("model_type", "fields"), [("llama", {}), ("mistral", {"sliding_window": 64})]
)
def test_logits_and_gradients_agree(model_type, fields, padding):
    results = []
    for model in models(model_type, **fields):
        logits = model(TOKENS, attention_mask=padding).logits
        logits = logits if padding is None else logits[padding]
        logits.square().mean().backward()
        results.append([logits, *(weight.grad for weight in model.parameters())])
    torch.testing.assert_close(results[1], results[0], rtol=1e-3, atol=5e-5)
    assert last_report().methods == ["exact"]


@pytest.mark.parametrize("cache", ["dynamic", "static"])
def test_generation_agrees(cache):
    options = {
        "max_new_tokens": 8,
        "do_sample": False,
        "pad_token_id": 0,
        "cache_implementation": cache,
    }
    eager, ours = (
        model.generate(TOKENS[:2], attention_mask=PADDING[:2].long(), **options)
        for model in models()
    )
    assert torch.equal(eager, ours)


def test_masks_that_it_cannot_apply_raise():
    with pytest.raises(NotImplementedError, match="sliding window"):
        list(models("mistral", sliding_window=4))[1](TOKENS)
    with pytest.raises(NotImplementedError, match="packed"):
        list(models())[1](TOKENS, position_ids=torch.arange(24)[None] % 12, use_cache=False)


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


@pytest.mark.parametrize(("model_type", "auto"), [("llama", AutoModel), ("bert", AutoModel)])
def test_padding_takes_no_square_matrix(model_type, auto):
    _, model = models(model_type, auto)
    inner, sizes = AttentionInterface()["rope_grad"], []

    def measuring(module, query, key, value, mask, **keywords):
        sizes.append(mask.untyped_storage().nbytes())
        return inner(module, query, key, value, mask, **keywords)

    AttentionInterface.register("rope_grad", measuring)
    model(TOKENS, attention_mask=PADDING)
    assert sizes and max(sizes) <= 4 * PADDING.numel()


@pytest.mark.parametrize("model_type", ["llama", "falcon"])
@torch.no_grad()
def test_a_padded_decoder_compiles_whole(model_type):
    eager, ours = models(model_type)
    compiled = torch.compile(ours, backend="aot_eager", fullgraph=True)
    got, want = (model(TOKENS, attention_mask=PADDING).logits for model in (compiled, eager))
    torch.testing.assert_close(got[PADDING], want[PADDING], rtol=1e-3, atol=1e-4)


@torch.no_grad()
def test_a_compiled_model_refuses_a_mask_when_it_runs():
    _, ours = models("mistral", sliding_window=4)
    with pytest.raises(RuntimeError, match="sliding window"):
        torch.compile(ours, backend="aot_eager", fullgraph=True)(TOKENS)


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
        {"sinks": torch.zeros(1)},
        {"s_aux": torch.zeros(1)},
        {"softcap": 30.0},
        {"position_bias": torch.zeros(1)},
        {"cu_seq_lens_q": torch.tensor([0, 2, 6])},
        {"sliding_window": 5},
        {"indices": torch.zeros(1, 6, 1, dtype=torch.long)},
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


def test_a_bias_in_the_mask_is_refused_even_while_it_is_zero():
    for bias in (torch.full((1, 1, 6, 6), -1e4), torch.zeros(1, 1, 6, 6, requires_grad=True)):
        with pytest.raises(NotImplementedError, match="a bias"):
            call(bias)
