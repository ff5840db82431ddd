//! The attention settings in a Hugging Face `config.json`, as transformers 5 reads them.

mod families;
mod fields;
mod json;
mod layers;
mod rules;
mod unread;
mod window;

use std::ops::Range;

use serde::Serialize;
use serde_json::{Map, Value};

use crate::error::ensure;
use crate::{Error, Layout, Rope};
use families::Family;
use fields::Fields;
use window::WindowRule;

const MAX_BYTES: usize = 16 << 20;
const MAX_LAYERS: u64 = 4096;
/// Of the known types, only those with a default for this read it.
const SOFTCAP: &str = "attn_logit_softcapping";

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
    read_window: bool,
    read_softcap: bool,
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
    /// Under [`ModelConfig::read_window`], the left and the right limit for
    /// [`crate::Attention::window_size`], if the layer has a window.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub window_size: Option<(usize, usize)>,
    /// Under [`ModelConfig::read_softcap`], the cap for [`crate::Attention::softcap`], if there is one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub softcap: Option<f64>,
    /// Features of the model's attention that these settings leave out, such as attention in chunks.
    /// Show them to the user.
    pub not_applied: Vec<String>,
    /// For a model type that is not known: what was assumed, and which keys were not read. Show this too.
    pub assumption: Option<String>,
}

/// What the kernels need of one layer.
#[derive(PartialEq)]
struct Head {
    width: usize,
    scale: f64,
    rope: Option<Rope>,
}

impl ModelConfig {
    /// Parses UTF-8 or UTF-16, with or without a byte-order mark. Python's `Infinity` and `NaN` may
    /// stand in fields that are not read.
    ///
    /// # Errors
    /// If the text is not a JSON object, naming the line, or is longer than 16 MiB.
    pub fn from_json(bytes: &[u8]) -> Result<Self, Error> {
        ensure!(
            bytes.len() <= MAX_BYTES,
            TooLarge,
            "the configuration is longer than the limit of 16 MiB"
        );
        Ok(Self {
            root: json::parse_object(bytes)?,
            layer: None,
            layout: None,
            read_window: false,
            read_softcap: false,
        })
    }

    /// Picks a layer, counting from 0. Models whose layers differ need one.
    pub fn layer(self, layer: impl Into<Option<usize>>) -> Self {
        Self {
            layer: layer.into(),
            ..self
        }
    }

    /// Overrides the pair layout. Unknown model types need one, as no file states it; they are then
    /// read by Llama's rules, and [`ModelSettings::assumption`] says so.
    pub fn layout(self, layout: impl Into<Option<Layout>>) -> Self {
        Self {
            layout: layout.into(),
            ..self
        }
    }

    /// Puts a sliding window into [`ModelSettings::window_size`], for a caller that applies it. It
    /// stays in [`ModelSettings::not_applied`] otherwise, or if the model type's rule is not known.
    pub fn read_window(self, read_window: bool) -> Self {
        Self {
            read_window,
            ..self
        }
    }

    /// Likewise puts a cap on the logits into [`ModelSettings::softcap`].
    pub fn read_softcap(self, read_softcap: bool) -> Self {
        Self {
            read_softcap,
            ..self
        }
    }

    /// Reads the settings, with what the model type implies where the file is silent.
    ///
    /// # Errors
    /// If a layer or a layout is needed, a value is missing or invalid, or a rule is not implemented.
    pub fn settings(&self) -> Result<ModelSettings, Error> {
        let root = Fields(&self.root);
        let file = root.object("text_config")?.unwrap_or(root);
        let model_type = file
            .text("model_type")?
            .or(root.text("model_type")?)
            .unwrap_or_default();
        let known = Family::of(model_type);
        let is_known = known.is_some();
        ensure!(
            is_known || self.layout.is_some(),
            Config,
            "the pair layout of model type {model_type:?} is not known: state the layout, half or interleaved"
        );
        refuse_other_schemes(file)?;
        let family = known
            .unwrap_or_else(Family::assumed)
            .with_layout(self.layout);
        let head = self.head(file, &family)?;
        let rule = WindowRule::of(model_type, file).filter(|_| self.read_window);
        let caps = self.read_softcap && (!is_known || family.has_default(SOFTCAP));
        let mut not_applied = unread::features(file, &family, self.layer, rule.is_some(), caps)?;
        let softcap = match caps && !file.is_null(SOFTCAP) {
            true => Fields(&family.fields(file.0)).number(SOFTCAP)?,
            false => None,
        };
        let reaches = rule
            .map(|rule| self.reaches(file, &family, &rule))
            .transpose()?;
        let reach = match reaches.unwrap_or_default()[..] {
            [] => None,
            [shared] => shared,
            _ => {
                not_applied
                    .push("sliding_window, which needs a layer number as layers differ,".into());
                None
            }
        };
        if is_known {
            not_applied.extend(self.ignored_keys(file, &family, &head));
        }
        not_applied.extend(self.stray_factors(file, &family)?);
        Ok(ModelSettings {
            model_type: model_type.to_owned(),
            assumption: (!is_known).then(|| assumption(model_type, file, &family, &head)),
            head_dim: head.width,
            scale: head.scale,
            rope: head.rope,
            window_size: reach.map(|reach| (reach, reach)),
            softcap,
            not_applied,
        })
    }

    /// The chosen layer, or all of them.
    fn layers(&self, model: Fields<'_>) -> Result<Range<usize>, Error> {
        let count = layers::count(model)?;
        match (self.layer, count) {
            (Some(layer), Some(count)) if layer as u64 >= count => Err(Error::Config(format!(
                "there is no layer {layer}: the model has {count}, counted from 0"
            ))),
            (Some(layer), _) => Ok(layer..layer.saturating_add(1)),
            (None, _) => Ok(0..count.unwrap_or(32).clamp(1, MAX_LAYERS) as usize),
        }
    }

    /// How far those layers see, with repeats left out.
    fn reaches(
        &self,
        file: Fields<'_>,
        family: &Family,
        rule: &WindowRule,
    ) -> Result<Vec<Option<usize>>, Error> {
        let fields = family.fields(file.0);
        let model = Fields(&fields);
        let reaches = self
            .layers(model)?
            .map(|layer| rule.reach(model, family, layer));
        let mut reaches = reaches.collect::<Result<Vec<_>, _>>()?;
        reaches.dedup();
        Ok(reaches)
    }

    /// That of the chosen layer, or the one that all layers share.
    fn head(&self, file: Fields<'_>, family: &Family) -> Result<Head, Error> {
        let fields = family.fields(file.0);
        let model = Fields(&fields);
        let width = head_dim(model)?;
        let scale = match model.number("query_pre_attn_scalar")? {
            Some(scalar) => scalar.sqrt().recip(),
            None => {
                (model.number("attention_multiplier")?).unwrap_or((width as f64).sqrt().recip())
            }
        };
        ensure!(
            scale.is_finite(),
            Config,
            "query_pre_attn_scalar must be positive"
        );

        let of_layer = |layer: usize| {
            layers::parameters(model, family, layer)?
                .map(|parameters| rules::rope(model, Fields(&parameters), family, width))
                .transpose()
        };
        let layers = self.layers(model)?;
        let rope = of_layer(layers.start)?;
        for layer in layers.skip(1) {
            ensure!(
                of_layer(layer)? == rope,
                Config,
                "layers 0 and {layer} differ in their RoPE settings: state a layer number"
            );
        }
        Ok(Head { width, scale, rope })
    }

    /// The scaling factors that the rule of the chosen layers does not read.
    fn stray_factors(&self, file: Fields<'_>, family: &Family) -> Result<Option<String>, Error> {
        let fields = family.fields(file.0);
        let model = Fields(&fields);
        match layers::parameters(model, family, self.layers(model)?.start)? {
            Some(parameters) => rules::stray_factors(Fields(&parameters), family),
            None => Ok(None),
        }
    }

    /// The keys that the model itself ignores, where reading one would change the result.
    fn ignored_keys(&self, file: Fields<'_>, family: &Family, head: &Head) -> Vec<String> {
        let matters = |key: &&str| {
            (self.head(file, &family.clone().reading(key))).is_ok_and(|other| other != *head)
        };
        // The share may also stand among the parameters.
        let share = "partial_rotary_factor";
        (file.present())
            .filter(|&(key, value)| key != share && family.ignores(key, value))
            .map(|(key, _)| key)
            .chain([share])
            .filter(matters)
            .map(|key| format!("{key}, which transformers ignores too,"))
            .collect()
    }
}

fn assumption(model_type: &str, file: Fields<'_>, family: &Family, head: &Head) -> String {
    let rotation = (head.rope.as_ref()).map_or_else(|| "no rotation".to_owned(), Rope::to_string);
    let mut sentence = format!(
        "model type {model_type:?} is not known, so Llama's rules are assumed for every layer: {rotation}, scale {:.6}",
        head.scale
    );
    let suspects = unread::suspects(file, family);
    if !suspects.is_empty() {
        sentence += &format!("; not read: {}", suspects.join(", "));
    }
    sentence
}

fn head_dim(model: Fields<'_>) -> Result<usize, Error> {
    let hidden = model.first_count(&["hidden_size", "n_embd"])?;
    let heads = model.first_count(&["num_attention_heads", "n_head"])?;
    let derived = hidden
        .zip(heads)
        .and_then(|(hidden, heads)| hidden.checked_div(heads));
    let found = model
        .first_count(&["head_dim", "kv_channels"])?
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
