//! What each `model_type` implies where its configuration is silent, and which keys it reads.
//!
//! The facts stand in `families.json`, one [`Family`] to a line. The Python tests check each against
//! the model in transformers.

use serde::Deserialize;
use serde_json::{Map, Value};

use super::fields::Fields;
use crate::Layout;

const TABLE: &str = include_str!("families.json");

/// Keys that only some types read: those that have them among their defaults, if only as `null`.
/// A type that is not known reads these.
const WIDESPREAD_KEYS: [&str; 9] = [
    "attention_multiplier",
    "global_rope_theta",
    "local_rope_theta",
    "no_rope_layers",
    "query_pre_attn_scalar",
    "rope_local_base_freq",
    "rotary_dim",
    "rotary_emb_base",
    "rotary_pct",
];
/// Likewise, but their meaning is not to be guessed.
const RARE_KEYS: [&str; 3] = ["kv_channels", "layer_rope_theta", "no_rope_layer_interval"];
/// The base of sliding layers, where they have their own.
pub(super) const SLIDING_BASES: [&str; 2] = ["rope_local_base_freq", "local_rope_theta"];

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Family {
    types: Vec<String>,
    interleaved: bool,
    pub turns: Turns,
    /// The `layer_types` of a file that has none.
    pub kinds: Option<Kinds>,
    /// Sliding layers with a base of their own take `rope_scaling` too.
    pub sliding_is_scaled: bool,
    /// Tokens that are not text have several positions.
    pub multimodal: bool,
    /// Keys that most types read, and this one does not.
    ignores: Vec<String>,
    defaults: Map<String, Value>,
    /// Keys that are read whatever the rest says.
    #[serde(skip)]
    also_reads: Vec<String>,
}

/// Which layers have a rotation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Turns {
    #[default]
    All,
    /// The sliding ones.
    Sliding,
    /// The sliding ones, and none if `sliding_window` is `null`.
    Windowed,
    /// The sliding ones, and all if `sliding_window` is `null`.
    SlidingOrWindowless,
    /// All, if `position_embedding_type` is `rope`.
    IfTypeIsRope,
    /// All, unless `rope_theta` is `null`.
    UnlessBaseIsNull,
}

/// One letter for each layer: Full, Sliding, Linear or Hybrid.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Kinds {
    pub cycle: String,
    /// Keys that set the length of the cycle. Its one full layer stays first or last.
    pub period: Vec<String>,
    /// The first and the last layers, where they break the cycle.
    pub start: String,
    pub end: String,
    /// An entry of `layer_types` that is no layer, but part of the one before.
    filler: Option<String>,
}

/// Whether RoPE parameters have a section for each kind of layer. What is no object is left to be refused.
fn is_by_kind(parameters: &Value) -> bool {
    parameters
        .as_object()
        .is_none_or(|section| Fields(section).has_sections())
}

impl Family {
    pub(super) fn of(model_type: &str) -> Option<Self> {
        let families: Vec<Self> = serde_json::from_str(TABLE).expect("the table is well formed");
        (families.into_iter()).find(|family| family.types.iter().any(|name| name == model_type))
    }

    /// For a type that is not known: Llama's rules, and every key whose meaning is plain.
    pub(super) fn assumed() -> Self {
        let keys = WIDESPREAD_KEYS.into_iter().chain(["partial_rotary_factor"]);
        keys.fold(Self::default(), |family, key| family.reading(key))
    }

    pub(super) fn with_layout(self, layout: Option<Layout>) -> Self {
        Self {
            interleaved: layout.map_or(self.interleaved, |layout| layout == Layout::Interleaved),
            ..self
        }
    }

    pub(super) fn layout(&self) -> Layout {
        if self.interleaved {
            Layout::Interleaved
        } else {
            Layout::Half
        }
    }

    pub(super) fn has_default(&self, key: &str) -> bool {
        self.defaults.contains_key(key)
    }

    /// Whether a share of the head turns under the default rule too.
    pub(super) fn is_partial(&self) -> bool {
        let keys = ["partial_rotary_factor", "rotary_pct"];
        keys.iter()
            .any(|key| self.has_default(key) || self.also_reads(key))
    }

    pub(super) fn ignores(&self, key: &str, value: &Value) -> bool {
        let has_two_bases = SLIDING_BASES.iter().any(|base| self.has_default(base));
        let unread = match key {
            // Such types keep a section for each kind of layer, whose rule only `rope_type` replaces.
            "rope_parameters" if has_two_bases => !is_by_kind(value),
            "rope_scaling" if has_two_bases => value.get("rope_type").is_none(),
            _ => {
                (WIDESPREAD_KEYS.contains(&key) || RARE_KEYS.contains(&key))
                    && !self.has_default(key)
            }
        };
        (unread || self.ignores.iter().any(|ignored| ignored == key)) && !self.also_reads(key)
    }

    /// The family as it would be if it read `key`.
    pub(super) fn reading(mut self, key: &str) -> Self {
        self.also_reads.push(key.into());
        self
    }

    pub(super) fn also_reads(&self, key: &str) -> bool {
        self.also_reads.iter().any(|read| read == key)
    }

    /// The fields that the model sees: those of the file that it reads, over its defaults.
    pub(super) fn fields(&self, file: &Map<String, Value>) -> Map<String, Value> {
        let mut fields = self.defaults.clone();
        let sized = file.contains_key("hidden_size") && file.contains_key("num_attention_heads");
        for (key, value) in file.iter().filter(|(key, value)| !self.ignores(key, value)) {
            // `null` brings the default back, except that a null `head_dim` follows from the sizes.
            if !value.is_null() || !self.has_default(key) || key == "head_dim" && sized {
                fields.insert(key.clone(), value.clone());
            }
        }
        let filler = self
            .kinds
            .as_ref()
            .and_then(|kinds| kinds.filler.as_deref());
        if let (Some(filler), Some(Value::Array(kinds))) = (filler, fields.get_mut("layer_types")) {
            kinds.retain(|kind| kind.as_str() != Some(filler));
            // The file counts those entries as layers too.
            fields.remove("num_hidden_layers");
        }
        fields
    }
}
