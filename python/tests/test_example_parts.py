"""The rival, the shortcut and the search that the training examples rest on."""

import sys
from pathlib import Path

import pytest
import torch
from rope_grad.torch import LongAttention

sys.path.append(str(Path(__file__).parents[1] / "examples"))
from beam_search import beam_search
from byte_model import WIDTH, ByteModel
from delta_rule import delta_rule, unit
from recall import LAYERS, scores_of
from recall_model import RecallModel
from recall_tasks import TASKS


def test_the_chunked_delta_rule_is_the_recurrence():
    torch.manual_seed(0)
    q, k = unit(torch.randn(2, 2, 150, 6).double())
    v, (gates, rate) = torch.randn(2, 150, 3, 5).double(), torch.rand(2, 2, 150, 3).double()
    state, rows = torch.zeros(2, 3, 6, 5).double(), []
    for t in range(150):
        state = state * (-gates[:, t] / 9).exp()[..., None, None]
        missed = rate[:, t, :, None] * (v[:, t] - torch.einsum("bd,bhdw->bhw", k[:, t], state))
        state = state + torch.einsum("bd,bhw->bhdw", k[:, t], missed)
        rows.append(torch.einsum("bd,bhdw->bhw", q[:, t], state))
    torch.testing.assert_close(delta_rule(q, k, v, -gates / 9, rate), torch.stack(rows, 1))


@pytest.mark.parametrize("width", [32, 64])
def test_the_rival_has_as_many_parameters(width):
    ours, theirs = (
        sum(weight.numel() for weight in LAYERS[name](width).parameters())
        for name in ("for_recall", "delta")
    )
    assert abs(theirs / ours - 1) < 0.05


@pytest.mark.parametrize("name", TASKS)
def test_merging_equal_tokens_changes_no_logit_and_no_gradient(name):
    torch.manual_seed(0)
    model = RecallModel(TASKS[name], LongAttention.for_recall, merges=True)
    torch.nn.init.normal_(model.layer.in_proj.weight, std=0.1)
    tokens, answers = TASKS[name].draw(2, 3000, torch.Generator().manual_seed(0))
    results = []
    for model.merges in (True, False):
        logits = model(tokens, answers.shape[1])
        loss = torch.nn.functional.cross_entropy(logits.mT, answers)
        results.append([logits, *torch.autograd.grad(loss, model.parameters())])
    torch.testing.assert_close(*results, rtol=1e-3, atol=1e-3)


def test_for_recall_learns_to_find_a_marked_symbol_far_beyond_its_window():
    (score,) = scores_of("symbol", "quick", "for_recall", 0, whole=False)
    assert score.length == 2048 and score.accuracy > 0.75


@torch.no_grad()
def test_beam_search_scores_are_the_models_and_prompts_do_not_mix():
    model = ByteModel(lambda: LongAttention.for_recall(WIDTH, window=8))
    prompts = [b"a", b"a much longer prompt", b"def "]
    found = beam_search(model, prompts, 12, 5)

    def log_probability(text):
        return -model(torch.tensor([list(text)])) * (len(text) - 1) / 1.442695 if text[1:] else 0

    for prompt, (rest, score) in zip(prompts, found, strict=True):
        assert abs(log_probability(prompt + rest) - log_probability(prompt) - score) < 1e-2
        assert beam_search(model, [prompt], 12, 5)[0][0] == rest
    greedy = beam_search(model, prompts, 12, 1)
    assert sum(score for _, score in found) > sum(score for _, score in greedy)
