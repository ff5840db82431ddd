"""The operator as an attention implementation for Hugging Face transformers.

    rope_grad.transformers.register()
    model = AutoModelForCausalLM.from_pretrained(name, attn_implementation="rope_grad")

The model keeps its own rotation. Pretrained models have wide logits, and get the exact method.
A model gives the results of its eager attention, or an error that names what is not applied.
"""

from typing import Any

import torch
from torch import Tensor, nn
from transformers import AttentionInterface, AttentionMaskInterface

from .._report import Method
from ..torch import attention
from ._keywords import apply_keywords
from ._masks import make_mask
from ._options import Options, as_triangle, read_mask

__all__ = ["register"]


def _attend(query: Tensor, key: Tensor, value: Tensor, options: Options) -> Tensor:
    sinks = options.get("sinks")
    if sinks is None or sinks.dim() < 4:
        out: Tensor = attention(query, key, value, **options)
        return out
    # A sink for each query takes its share by way of the log-sum-exp.
    del options["sinks"]
    out, lse = attention(query, key, value, return_lse=True, **options)
    return out * torch.sigmoid(lse[..., None] - sinks).to(out.dtype)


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
        causal = getattr(module, "is_causal", False) if is_causal is None else is_causal
        keys, options = read_mask(attention_mask, bool(causal), query, key.shape[2])
        matrix = options.get("attn_mask")
        is_fixed = matrix is not None and not matrix.requires_grad
        if method == "polynomial" and is_fixed and options["attn_mask"].shape[2] > 1:
            options.update(as_triangle(options["attn_mask"]))
        apply_keywords(options, keywords, attention_mask, query, keys)
        options.update({"scale": scaling, "dropout_p": dropout, "method": method})
        options.update({"tolerance": tolerance, "logit_bound": logit_bound})
        if keys != key.shape[2]:
            key, value = key[:, :, :keys], value[:, :, :keys]
        out = _attend(query, key, value, options)
        return out.transpose(1, 2).contiguous(), None

    AttentionInterface.register(name, implementation)
    AttentionMaskInterface.register(name, make_mask)
    return name
