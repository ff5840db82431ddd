//! What a configuration says about attention that this crate does not act on.

use serde_json::Value;

use super::families::Family;
use super::fields::Fields;
use super::{SOFTCAP, layers};
use crate::Error;

/// At the top of a file, besides those that only some types read.
const READ: [&str; 6] = [
    "alibi",
    "head_dim",
    "partial_rotary_factor",
    "rope_theta",
    "use_dynamic_ntk",
    "v_head_dim",
];
const SECTIONS: [&str; 2] = ["rope_parameters", "rope_scaling"];
/// In one of the [`SECTIONS`].
const READ_PARAMETERS: [&str; 16] = [
    "attention_factor",
    "beta_fast",
    "beta_slow",
    "factor",
    "high_freq_factor",
    "long_factor",
    "low_freq_factor",
    "mscale",
    "mscale_all_dim",
    "original_max_position_embeddings",
    "partial_rotary_factor",
    "rope_theta",
    "rope_type",
    "short_factor",
    "truncate",
    "type",
];

/// `key = value`, cut short.
fn setting(key: &str, value: &Value) -> String {
    let value = value.to_string();
    match value.char_indices().nth(60) {
        Some((end, _)) => format!("{key} = {}…", &value[..end]),
        None => format!("{key} = {value}"),
    }
}

/// Windows, caps and several positions for a token.
pub(super) fn features(
    file: Fields<'_>,
    family: &Family,
    layer: Option<usize>,
    window_is_read: bool,
    cap_is_read: bool,
) -> Result<Vec<String>, Error> {
    let fields = family.fields(file.0);
    let model = Fields(&fields);
    let kind = layer
        .map(|layer| layers::kind(model, family, layer))
        .transpose()?
        .flatten();
    let windowed = model.flag("use_sliding_window")? != Some(false) && kind != Some(layers::FULL);
    let mut features: Vec<String> = ["sliding_window", "local_attention"]
        .into_iter()
        .filter(|_| !window_is_read)
        .chain(["attention_chunk_size"])
        .filter(|_| windowed)
        .chain(Some(SOFTCAP).filter(|_| !cap_is_read && !file.is_null(SOFTCAP)))
        .filter_map(|key| model.get(key).map(|value| setting(key, value)))
        .collect();
    let mut sections = SECTIONS.iter().filter_map(|key| model.get(key));
    if family.multimodal || sections.any(|section| section.get("mrope_section").is_some()) {
        features.push("mrope_section, which gives images several positions,".into());
    }
    Ok(features)
}

/// The settings of a type that is not known which look as if they change the rotation or the scale.
pub(super) fn suspects(file: Fields<'_>, family: &Family) -> Vec<String> {
    let mut found = Vec::new();
    for (key, value) in file.present() {
        match value.as_object().map(Fields) {
            Some(section) if SECTIONS.contains(&key) => unread_parameters(section, &mut found),
            Some(section) if words(key).any(is_attention) => {
                let inner = section
                    .present()
                    .filter(|(inner, _)| sounds_relevant(inner));
                found.extend(inner.map(|(inner, value)| setting(&format!("{key}.{inner}"), value)));
            }
            _ if READ.contains(&key) || family.also_reads(key) => {}
            _ => found.extend(sounds_relevant(key).then(|| setting(key, value))),
        }
    }
    found
}

fn unread_parameters(section: Fields<'_>, found: &mut Vec<String>) {
    for (key, value) in section.present() {
        match value.as_object() {
            Some(of_one_kind) => unread_parameters(Fields(of_one_kind), found),
            None if READ_PARAMETERS.contains(&key) => {}
            None => found.push(setting(key, value)),
        }
    }
}

fn words(key: &str) -> impl Iterator<Item = &str> {
    key.split('_')
}

fn is_attention(word: &str) -> bool {
    ["attention", "attn", "key", "qk", "query", "softmax"].contains(&word)
}

fn sounds_relevant(key: &str) -> bool {
    let turning = |word: &str| {
        word.ends_with("rope")
            || ["alibi", "logn", "nope", "ntk", "rotary", "theta", "yarn"].contains(&word)
    };
    let scaling = |word: &str| {
        word.starts_with("scal") || ["mult", "multiplier", "temperature"].contains(&word)
    };
    words(key).any(turning)
        || words(key).any(scaling) && (words(key).any(is_attention) || !key.contains('_'))
        || [
            "head_dim",
            "head_size",
            "kv_channels",
            "embedding_type",
            "embeddings_type",
        ]
        .iter()
        .any(|end| key.ends_with(end))
}
