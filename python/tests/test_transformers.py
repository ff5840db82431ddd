"""The operator inside Hugging Face models, against their own eager attention."""

import pytest
import rope_grad.transformers
import torch
from rope_grad.torch import last_report
from transformers import AutoConfig, AutoModelForCausalLM

TOKENS = torch.randint(1, 50, (3, 24), generator=torch.Generator().manual_seed(0))
PADDING = (torch.arange(24) >= torch.tensor([[0], [7], [0]])) & (
    torch.arange(24) < torch.tensor([[24], [24], [19]])
)


def models(model_type="llama", **fields):
    size = {
        "hidden_size": 32,
        "intermediate_size": 32,
        "num_attention_heads": 4,
        "num_key_value_heads": 2,
    }
    for implementation in ("eager", rope_grad.transformers.register()):
        config = AutoConfig.for_model(
            model_type, vocab_size=50, num_hidden_layers=2, initializer_range=0.3, **size, **fields
        )
        torch.manual_seed(0)
        yield AutoModelForCausalLM.from_config(config, attn_implementation=implementation)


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
