//! The attention settings in a Hugging Face `config.json`, as transformers 5 reads them.

mod families;
mod fields;
mod layers;
mod rules;

use serde::Serialize;
use serde_json::{Map, Value};

use crate::error::ensure;
use crate::{Error, Layout, Rope};
use families::Family;
use fields::Fields;

const MAX_BYTES: usize = 16 << 20;
const MAX_LAYERS: u64 = 4096;

/// A model's `config.json`.
///
/// ```
/// use rope_grad::{Attention, ModelConfig};
///
/// let json = r#"{"model_type": "gpt_neox", "hidden_size": 512, "num_attention_heads": 8}"#;
/// let settings = ModelConfig::from_json(json.as_bytes())?.settings()?;
/// assert_eq!(settings.rope.as_ref().map(|rope| rope.rotary_dim()), Some(16));
/// let attention = Attention::new().rope(settings.rope).scale(settings.scale);
/// # Ok::<(), rope_grad::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct ModelConfig {
    root: Map<String, Value>,
    layer: Option<usize>,
    layout: Option<Layout>,
}

/// What a configuration says about one attention layer.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ModelSettings {
    /// The `model_type` of the text model, or an empty string.
    pub model_type: String,
    /// The width of a head.
    pub head_dim: usize,
    /// The factor on the logits.
    pub scale: f64,
    /// The rotation. Some models have layers without one.
    pub rope: Option<Rope>,
    /// Features of the model's attention that this crate does not apply, such as a sliding window.
    /// Show them to the user.
    pub not_applied: Vec<String>,
}

impl ModelConfig {
    /// Parses UTF-8 or UTF-16, with or without a byte-order mark.
    ///
    /// # Errors
    /// If the text is not a JSON object, naming the line, or is longer than 16 MiB.
    pub fn from_json(bytes: &[u8]) -> Result<Self, Error> {
        ensure!(
            bytes.len() <= MAX_BYTES,
            TooLarge,
            "the configuration is longer than the limit of 16 MiB"
        );
        // JSON starts with an ASCII character, so a zero byte betrays UTF-16. A mark overrides the guess.
        let encoding = match bytes {
            [0, _, ..] => encoding_rs::UTF_16BE,
            [_, 0, ..] => encoding_rs::UTF_16LE,
            _ => encoding_rs::UTF_8,
        };
        let text = encoding
            .decode(bytes)
            .0
            .replace("\r\n", "\n")
            .replace('\r', "\n");
        let root = serde_json::from_str(&text).map_err(|error| {
            Error::Config(format!("the configuration is not a JSON object: {error}"))
        })?;
        Ok(Self {
            root,
            layer: None,
            layout: None,
        })
    }

    /// Picks a layer, counting from 0. Models whose layers differ need one.
    pub fn layer(self, layer: impl Into<Option<usize>>) -> Self {
        Self {
            layer: layer.into(),
            ..self
        }
    }

    /// Overrides the pair layout. Unknown model types need one, as no file states it.
    pub fn layout(self, layout: impl Into<Option<Layout>>) -> Self {
        Self {
            layout: layout.into(),
            ..self
        }
    }

    /// Reads the settings, with what the model type implies where the file is silent.
    ///
    /// # Errors
    /// If a layer or a layout is needed, a value is missing or invalid, or a rule is not implemented.
    pub fn settings(&self) -> Result<ModelSettings, Error> {
        let root = Fields(&self.root);
        let model = root.object("text_config")?.unwrap_or(root);
        let model_type = model
            .text("model_type")?
            .or(root.text("model_type")?)
            .unwrap_or_default();
        let family = match (Family::of(model_type), self.layout) {
            (Some(family), layout) => Family {
                layout: layout.unwrap_or(family.layout),
                ..family
            },
            (None, Some(layout)) => Family {
                layout,
                ..Family::LLAMA
            },
            (None, None) => {
                return Err(Error::Config(format!(
                    "the pair layout of model type {model_type:?} is not known: state the layout, half or interleaved"
                )));
            }
        };
        refuse_other_schemes(model)?;
        let head_dim = head_dim(model, &family)?;
        let scale = match (
            model.number("query_pre_attn_scalar")?,
            model.number("attention_multiplier")?,
        ) {
            (Some(scalar), _) => scalar.sqrt().recip(),
            (None, multiplier) => multiplier
                .or(family.scale)
                .unwrap_or((head_dim as f64).sqrt().recip()),
        };
        ensure!(
            scale.is_finite(),
            Config,
            "query_pre_attn_scalar must be positive"
        );

        let of_layer = |layer: usize| {
            layers::parameters(model, &family, layer)?
                .map(|parameters| rules::rope(model, Fields(&parameters), &family, head_dim))
                .transpose()
        };
        let listed = model.list("layer_types")?.map(|types| types.len() as u64);
        let count = model
            .first_count(&["num_hidden_layers", "n_layer"])?
            .or(listed);
        let rope = of_layer(match (self.layer, count) {
            (Some(layer), Some(count)) if layer as u64 >= count => {
                return Err(Error::Config(format!(
                    "there is no layer {layer}: the model has {count}, counted from 0"
                )));
            }
            (layer, _) => layer.unwrap_or(0),
        })?;
        for layer in
            (1..count.unwrap_or(32).min(MAX_LAYERS) as usize).filter(|_| self.layer.is_none())
        {
            ensure!(
                of_layer(layer)? == rope,
                Config,
                "layers 0 and {layer} differ in their RoPE settings: state a layer number"
            );
        }
        Ok(ModelSettings {
            model_type: model_type.to_owned(),
            head_dim,
            scale,
            rope,
            not_applied: not_applied(model, &family, self.layer)?,
        })
    }
}

fn head_dim(model: Fields<'_>, family: &Family) -> Result<usize, Error> {
    let hidden = model.first_count(&["hidden_size", "n_embd"])?;
    let heads = model.first_count(&["num_attention_heads", "n_head"])?;
    // Nested configurations leave out whatever equals the default of their type.
    let derived = hidden
        .or(family.size.map(|size| size[0]))
        .zip(heads.or(family.size.map(|size| size[1])))
        .and_then(|(hidden, heads)| hidden.checked_div(heads));
    let found = model
        .count("head_dim")?
        .or(family.head_dim)
        .or(derived)
        .filter(|&width| width > 0);
    found.map(|width| width as usize).ok_or_else(|| {
        Error::Config(
            "the configuration needs a positive head_dim, or hidden_size and num_attention_heads"
                .into(),
        )
    })
}

fn refuse_other_schemes(model: Fields<'_>) -> Result<(), Error> {
    ensure!(
        model.flag("alibi")? != Some(true),
        Config,
        "the model uses alibi in place of RoPE, which is not implemented"
    );
    ensure!(
        model.flag("use_dynamic_ntk")? != Some(true),
        Config,
        "the rule use_dynamic_ntk is not implemented"
    );
    for key in ["qk_rope_head_dim", "rope_ratio", "rope_scaling_factor"] {
        ensure!(
            model.get(key).is_none(),
            Config,
            "the configuration sets {key}, which is not implemented"
        );
    }
    ensure!(
        model.object("per_layer_config")?.is_none(),
        Config,
        "the configuration sets per_layer_config, which is not implemented"
    );
    Ok(())
}

fn not_applied(
    model: Fields<'_>,
    family: &Family,
    layer: Option<usize>,
) -> Result<Vec<String>, Error> {
    let mut features = Vec::new();
    let kind = layer
        .map(|layer| layers::kind(model, family, layer))
        .transpose()?
        .flatten();
    let windowed = model.flag("use_sliding_window")? != Some(false) && kind != Some(layers::FULL);
    for key in ["sliding_window", "local_attention", "attention_chunk_size"]
        .into_iter()
        .filter(|_| windowed)
        .chain(["attn_logit_softcapping"])
    {
        features.extend(model.get(key).map(|value| format!("{key} = {value}")));
    }
    Ok(features)
}
