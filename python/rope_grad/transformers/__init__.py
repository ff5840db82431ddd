"""The operator as an attention implementation for Hugging Face transformers.

    rope_grad.transformers.register()
    model = AutoModelForCausalLM.from_pretrained(name, attn_implementation="rope_grad")

The model keeps its own rotation. Pretrained models have wide logits, and get the exact method.
A model gives the results of its eager attention, or an error that names what is not applied.
"""

from typing import Any

from torch import Tensor, nn
from transformers import AttentionInterface, AttentionMaskInterface

from .._report import Method
from ..torch import attention
from ._keywords import apply_keywords
from ._masks import make_mask, read_mask

__all__ = ["register"]


def register(
    name: str = "rope_grad",
    *,
    tolerance: float = 1e-3,
    logit_bound: float | None = None,
    method: Method = "auto",
) -> str:
    """Makes `attn_implementation=name` available, with these options, and returns the name."""

    def implementation(
        module: nn.Module,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        attention_mask: Tensor | None,
        dropout: float = 0.0,
        scaling: float | None = None,
        is_causal: bool | None = None,
        **keywords: Any,
    ) -> tuple[Tensor, None]:
        mask = apply_keywords(keywords, attention_mask, query, key)
        causal = getattr(module, "is_causal", False) if is_causal is None else is_causal
        seen = read_mask(mask, causal, query.shape[2], key.shape[2])
        out = attention(
            query,
            key[:, :, : seen.keys],
            value[:, :, : seen.keys],
            is_causal=seen.offset is not None,
            query_offset=0 if seen.offset is None else seen.offset,
            scale=scaling,
            key_mask=seen.key_mask,
            dropout_p=dropout,
            tolerance=tolerance,
            logit_bound=logit_bound,
            method=method,
        )
        return out.transpose(1, 2).contiguous(), None

    AttentionInterface.register(name, implementation)
    AttentionMaskInterface.register(name, make_mask)
    return name
