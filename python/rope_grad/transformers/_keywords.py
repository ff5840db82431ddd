"""The keywords that reach an attention function. Each is harmless, applied, or refused by name.

A model passes on whatever it was called with and did not use, so most keywords say nothing about
attention. One that is not listed here might, and is refused.
"""

import warnings
from typing import Any

from torch import Tensor
from transformers import masking_utils

from ._masks import as_booleans, is_dense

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


def _changes_nothing(
    name: str, given: Any, mask: Tensor | None, query: Tensor, key: Tensor
) -> bool:
    if name in ("sliding_window", "attention_chunk_size"):
        # A dense mask has the window in it. Without one, the window must reach every key.
        keys = key.shape[2] if mask is None else mask.shape[-1]
        return is_dense(mask) or (isinstance(given, int) and not 0 < given < keys)
    if name == "block_sequence_ids":
        return is_dense(mask) or not (given >= 0).any()
    if name in ("cu_seq_lens_q", "cu_seq_lens_k", "cu_seqlens"):
        # Each row of the batch is one whole sequence.
        return bool((given.diff() == (key if name.endswith("_k") else query).shape[2]).all())
    return name in _HARMLESS


def apply_keywords(
    keywords: dict[str, Any], mask: Tensor | None, query: Tensor, key: Tensor
) -> Tensor | None:
    """The mask, with whatever the keywords add to it."""
    for name, given in keywords.items():
        if given is None:
            continue
        if name == "output_attentions":
            if given:
                warnings.warn("rope_grad returns no weights for output_attentions", stacklevel=1)
        elif name == "indices" and mask is not None and is_dense(mask):
            chosen = masking_utils.build_selection_mask(given, key.shape[2])
            mask = as_booleans(mask) & (chosen if chosen.dim() == 4 else chosen[:, None])
        elif not _changes_nothing(name, given, mask, query, key):
            raise NotImplementedError(f"rope_grad does not apply {name}")
    return mask
