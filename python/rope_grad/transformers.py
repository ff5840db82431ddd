"""The operator as an attention implementation for Hugging Face transformers.

    rope_grad.transformers.register()
    model = AutoModelForCausalLM.from_pretrained(name, attn_implementation="rope_grad")

The model keeps its own rotation. Pretrained models have wide logits, and get the exact method.
"""

from typing import Any

import torch
from torch import Tensor, nn
from transformers import AttentionInterface, AttentionMaskInterface, masking_utils

from ._call import Method
from .torch import attention

__all__ = ["register"]


def _mask(**arguments: Any) -> Tensor | None:
    """For plain causal attention, the padding up to the last query, and no n × n matrix."""
    pattern, padding = arguments.get("mask_function"), arguments.get("attention_mask")
    if pattern is masking_utils.causal_mask_function and not arguments.get("kv_offset"):
        end = int(arguments.get("q_offset", 0)) + arguments["q_length"]
        if padding is None:
            return torch.ones(arguments["batch_size"], end, dtype=torch.bool)
        return nn.functional.pad(padding, (0, end - padding.shape[-1]))
    dense: Tensor | None = masking_utils.sdpa_mask(**arguments)
    return dense


def _split(mask: Tensor, queries: int) -> tuple[Tensor, int | None]:
    """A dense mask as padding and, if it is causal, the offset of its triangle."""
    seen = mask if mask.dtype == torch.bool else mask == 0
    is_bias = mask.dtype != torch.bool and not (seen | (mask <= torch.finfo(mask.dtype).min)).all()
    seen = seen.expand(-1, -1, queries, -1)
    padding, lags = seen[:, 0, -1], torch.arange(seen.shape[3]) - torch.arange(queries)[:, None]
    offset = int((lags * seen.any(0).any(0)).max())
    if is_bias or not (seen == (padding[:, None, None] & (lags <= offset))).all():
        raise NotImplementedError(
            "rope_grad applies padding and a causal triangle, but this mask holds something else, "
            "such as a sliding window, packed sequences or a bias"
        )
    return padding, None if offset >= seen.shape[3] - 1 else offset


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
        **extras: Any,
    ) -> tuple[Tensor, None]:
        for feature in ("softcap", "s_aux", "position_bias"):
            if extras.get(feature) is not None:
                raise NotImplementedError(f"rope_grad does not apply {feature}")
        queries, padding, offset = query.shape[2], attention_mask, None
        if attention_mask is None:
            causal = getattr(module, "is_causal", True) if is_causal is None else is_causal
            offset = 0 if causal and queries > 1 else None
        elif attention_mask.dim() == 2:
            # A static cache has unused room past the last query.
            end = attention_mask.shape[1]
            key, value, offset = key[:, :, :end], value[:, :, :end], end - queries
        else:
            padding, offset = _split(attention_mask[..., : key.shape[2]], queries)
        out = attention(
            query,
            key,
            value,
            is_causal=offset is not None,
            query_offset=offset or 0,
            scale=scaling,
            key_mask=padding,
            dropout_p=dropout,
            tolerance=tolerance,
            logit_bound=logit_bound,
            method=method,
        )
        return out.transpose(1, 2).contiguous(), None

    AttentionInterface.register(name, implementation)
    AttentionMaskInterface.register(name, _mask)
    return name
