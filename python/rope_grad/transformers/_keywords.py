"""The keywords that reach an attention function. Each is harmless, applied, or refused by name.

A model passes on whatever it was called with and did not use, so most keywords say nothing about
attention. One that is not listed here might, and is refused.
"""

import warnings
from typing import Any

import torch
from torch import Tensor
from transformers import masking_utils

from ._options import Options, add_mask, is_whole_pattern, require

_ABOUT_RESULTS = """
    labels logits_to_keep num_items_in_batch num_logits_to_keep output_hidden_states
    output_hidden_states_before_downsampling output_router_logits return_dict return_loss
    shift_labels
"""
# The model has applied these to the queries, keys and values already.
_ABOUT_POSITIONS_AND_CACHES = """
    cache cache_offset cache_params cache_position cycle_offset layer_idx past_key_value
    past_key_values position_embeddings position_ids rope_deltas shared_kv_states use_cache
"""
_FOR_OTHER_LAYERS = """
    always_partition conv_mask cross_attention_mask cross_attention_states decoder_attention_mask
    decoder_input_ids decoder_inputs_embeds decoder_position_ids deepstack_visual_embeds do_pooling
    encoder_attention_mask encoder_hidden_states encoder_outputs full_text_row_masked_out_mask
    grid_thw image_grid_hw image_grid_thw image_sizes input_features input_features_mask input_ids
    input_values inputs_embeds interpolate_pos_encoding istft_cache latents_mask
    mamba_attention_mask merge_sizes mm_encoder_outputs mm_token_type_ids original_hidden_states
    padding_cache padding_mask patch_attention_mask per_layer_inputs pixel_attention_mask
    pixel_position_ids pixel_values pixel_values_videos ple_input_ids second_per_grid_ts seq_idx
    spatial_shapes t_cond timestep_embeds token_type_ids transformer_hidden_states use_streaming
    video_grid_thw visual_pos_masks
"""
_FROM_TOKENIZERS = "length offset_mapping overflow_to_sample_mapping special_tokens_mask"
_FOR_OTHER_KERNELS = "deterministic kernel_options max_length_k max_length_q max_seqlen"
# Eager attention reads these from the mask alone.
_IN_THE_MASK = ("attention_chunk_size", "block_sequence_ids", "sliding_window")
_HARMLESS = frozenset(
    name
    for names in (
        _ABOUT_RESULTS,
        _ABOUT_POSITIONS_AND_CACHES,
        _FOR_OTHER_LAYERS,
        _FROM_TOKENIZERS,
        _FOR_OTHER_KERNELS,
    )
    for name in names.split()
)


def _sequence_ids(ends: Tensor, batch: int, length: int) -> Tensor:
    """`ends` counts through all rows of the batch."""
    tokens = torch.arange(batch * length, dtype=ends.dtype)
    return torch.searchsorted(ends.contiguous(), tokens, right=True).view(batch, length)


def _pack(options: Options, name: str, ends: Tensor, query: Tensor, keys: int) -> None:
    batch, _, queries, _ = query.shape
    if queries != keys:
        length = keys if name.endswith("_k") else queries
        require((ends.diff() == length).all(), f"rope_grad applies {name} to self-attention only")
        return
    if batch > 1:
        require(ends[-1] == batch * keys, f"rope_grad needs {name} to count padding too")
    # Ids never fall, so their sum changes wherever one of them does.
    ids, others = _sequence_ids(ends, batch, keys), options.get("segment_ids")
    options["segment_ids"] = ids if others is None else ids + others


def _slide(options: Options, size: int, queries: int, keys: int) -> None:
    """As in FlashAttention, the size counts the query's own key, and the last query is last."""
    if size > 0:
        options["window_size"] = (size - 1, size - 1)
        if queries == 1:
            options["query_offset"] = keys - 1


def apply_keywords(
    options: Options, keywords: dict[str, Any], mask: Tensor | None, query: Tensor, keys: int
) -> None:
    """Adds to the `options` of `mask`, under which so many `keys` are in use."""
    given = {name: value for name, value in keywords.items() if value is not None}
    if "cu_seq_lens_q" in given and "cu_seq_lens_k" in given and query.shape[2] == keys:
        ours, theirs = (
            _sequence_ids(given[f"cu_seq_lens_{side}"], len(query), keys) for side in "qk"
        )
        require((ours == theirs).all(), "rope_grad needs cu_seq_lens_k to equal cu_seq_lens_q")
    for name, value in given.items():
        if name == "softcap":
            options["softcap"] = value
        elif name in ("s_aux", "sinks"):
            options["sinks"] = value
        elif name == "position_bias":
            add_mask(options, value[..., :keys])
        elif name == "indices":
            chosen = masking_utils.build_selection_mask(value, keys)
            add_mask(options, chosen if chosen.dim() == 4 else chosen[:, None])
        elif name in ("cu_seq_lens_q", "cu_seq_lens_k", "cu_seqlens"):
            _pack(options, name, value, query, keys)
        elif name in _IN_THE_MASK and is_whole_pattern(mask):
            continue
        elif name == "sliding_window" and isinstance(value, int):
            _slide(options, value, query.shape[2], keys)
        elif name == "block_sequence_ids":
            require((value < 0).all(), f"rope_grad does not apply {name}")
        elif name == "output_attentions":
            if value:
                warnings.warn("rope_grad returns no weights for output_attentions", stacklevel=1)
        elif name not in _HARMLESS and not (name == "attention_chunk_size" and value >= keys):
            raise NotImplementedError(f"rope_grad does not apply {name}")
