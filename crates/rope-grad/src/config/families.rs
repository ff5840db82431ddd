//! What each `model_type` implies where its configuration is silent.

use crate::Layout;

/// How the rotation differs from layer to layer.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Layers {
    Alike,
    /// The last layer of each `period` sees everything and takes the scaling rule. The others slide,
    /// with a base of their own.
    LastIsFull {
        period: u64,
        sliding_theta: f64,
    },
    /// The first layer of each period sees everything. Both kinds take the scaling rule.
    FirstIsFull {
        period: u64,
        sliding_theta: f64,
    },
    /// The last layer of each period sees everything, and has no rotation.
    FullIsUnturned {
        period: u64,
    },
    /// The last layer of each period has no rotation, unless `no_rope_layers` says otherwise.
    LastIsUnturned {
        period: u64,
    },
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Family {
    pub layout: Layout,
    pub theta: f64,
    /// The share of each head that turns.
    pub rotary_share: f64,
    pub rotary_dim: Option<u64>,
    pub head_dim: Option<u64>,
    /// `hidden_size` and `num_attention_heads`, for types that are often nested.
    pub size: Option<[u64; 2]>,
    pub scale: Option<f64>,
    pub max_length: Option<u64>,
    /// Set for Phi-3, which also calls the longrope rule `su` or `yarn`.
    pub original_length: Option<u64>,
    pub layers: Layers,
}

impl Family {
    pub(super) const LLAMA: Self = Self {
        layout: Layout::Half,
        theta: 1e4,
        rotary_share: 1.0,
        rotary_dim: None,
        head_dim: None,
        size: None,
        scale: None,
        max_length: None,
        original_length: None,
        layers: Layers::Alike,
    };

    pub(super) fn of(model_type: &str) -> Option<Self> {
        let half = |max_length| Self {
            max_length: Some(max_length),
            ..Self::LLAMA
        };
        let interleaved = |max_length| Self {
            layout: Layout::Interleaved,
            ..half(max_length)
        };
        let size = Some([4096, 32]);
        Some(match model_type {
            "llama" => Self { size, ..half(2048) },
            "falcon" | "olmo" | "olmo2" => half(2048),
            "olmoe" | "starcoder2" => half(4096),
            "olmo3" => Self {
                theta: 5e5,
                layers: Layers::LastIsFull {
                    period: 4,
                    sliding_theta: 5e5,
                },
                ..half(2048)
            },
            "mistral" | "ministral" => Self {
                size,
                ..half(131_072)
            },
            "mixtral" => Self {
                theta: 1e6,
                ..half(131_072)
            },
            "qwen2" => Self {
                size,
                ..half(32_768)
            },
            "qwen2_moe" | "qwen3_moe" => half(32_768),
            "qwen3" => Self {
                head_dim: Some(128),
                ..half(32_768)
            },
            "gemma" => Self {
                head_dim: Some(256),
                ..half(8192)
            },
            "gemma2" => Self {
                head_dim: Some(256),
                scale: Some(0.0625),
                ..half(8192)
            },
            "gemma3" | "gemma3_text" => Self {
                theta: 1e6,
                head_dim: Some(256),
                scale: Some(0.0625),
                layers: Layers::LastIsFull {
                    period: 6,
                    sliding_theta: 1e4,
                },
                ..half(131_072)
            },
            "granite" | "granitemoe" => Self {
                scale: Some(1.0),
                ..half(2048)
            },
            "phi" => Self {
                rotary_share: 0.5,
                ..half(2048)
            },
            "phi3" => Self {
                original_length: Some(4096),
                ..half(4096)
            },
            "gpt_neox" => Self {
                rotary_share: 0.25,
                ..half(2048)
            },
            "stablelm" => Self {
                rotary_share: 0.25,
                ..half(4096)
            },
            "nemotron" => Self {
                rotary_share: 0.5,
                ..half(4096)
            },
            "persimmon" => Self {
                rotary_share: 0.5,
                ..half(16_384)
            },
            "smollm3" => Self {
                theta: 2e6,
                layers: Layers::LastIsUnturned { period: 4 },
                ..half(32_768)
            },
            "modernbert" => Self {
                theta: 1.6e5,
                layers: Layers::FirstIsFull {
                    period: 3,
                    sliding_theta: 1e4,
                },
                ..half(8192)
            },
            "gptj" | "codegen" => Self {
                rotary_dim: Some(64),
                ..interleaved(2048)
            },
            "cohere" => Self {
                theta: 5e5,
                ..interleaved(8192)
            },
            "cohere2" => Self {
                layers: Layers::FullIsUnturned { period: 4 },
                ..interleaved(8192)
            },
            "glm" | "glm4" => Self {
                rotary_share: 0.5,
                head_dim: Some(128),
                ..interleaved(131_072)
            },
            "helium" => Self {
                theta: 1e5,
                head_dim: Some(128),
                ..interleaved(4096)
            },
            "ernie4_5" => Self {
                theta: 5e5,
                head_dim: Some(128),
                ..interleaved(131_072)
            },
            "llama4" | "llama4_text" => Self {
                theta: 5e5,
                head_dim: Some(128),
                layers: Layers::LastIsUnturned { period: 4 },
                ..interleaved(131_072)
            },
            _ => return None,
        })
    }
}
