//! A model's sliding window: which layers have one, and how its size is counted.
//!
//! The facts stand in `windows.json`. The Python tests check each against the model in transformers.

use serde::Deserialize;

use super::families::Family;
use super::fields::Fields;
use super::layers;
use crate::Error;
use crate::error::ensure;

const TABLE: &str = include_str!("windows.json");

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct WindowRule {
    types: Vec<String>,
    /// The key of the size, if it is not `sliding_window`.
    key: Option<String>,
    default: Option<u64>,
    measure: Measure,
    /// There is a window only under `use_sliding_window`.
    switched: bool,
    layers: Layers,
    /// Keys that set the window in a way that is not read.
    unless: Vec<String>,
}

/// What the size counts.
#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Measure {
    /// The keys that a causal query sees, its own among them.
    #[default]
    Keys,
    TwiceTheKeys,
    /// The keys on one side.
    Radius,
    Diameter,
    /// Keys, or the diameter under `use_bidirectional_attention`.
    DiameterIfBidirectional,
}

/// The layers that slide, if the file has no `layer_types`.
#[derive(Debug, Default, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Layers {
    /// As the family's kinds say.
    #[default]
    ByKind,
    /// All, even if it has.
    All,
    /// Those with an `S`.
    Cycle(String),
    /// Those from `max_window_layers` on. The number is its default.
    Late(u64),
    /// The even ones before it.
    EarlyAndEven(u64),
    /// Those without a rotation, under `use_sliding_window`.
    Unturned,
}

impl WindowRule {
    /// None if the type has no window that is known, or the file sets it in another way.
    pub(super) fn of(model_type: &str, file: Fields<'_>) -> Option<Self> {
        let rules: Vec<Self> = serde_json::from_str(TABLE).expect("the table is well formed");
        let mut rules = rules.into_iter();
        let rule = rules.find(|rule| rule.types.iter().any(|name| name == model_type))?;
        (rule.unless.iter().all(|key| file.get(key).is_none())).then_some(rule)
    }

    /// How many keys a query of this layer sees on each side of its own, if there is a limit.
    pub(super) fn reach(
        &self,
        model: Fields<'_>,
        family: &Family,
        layer: usize,
    ) -> Result<Option<usize>, Error> {
        let switched_on = model.flag("use_sliding_window")? == Some(true);
        let key = self.key.as_deref().unwrap_or("sliding_window");
        if self.switched && !switched_on
            || model.is_null(key)
            || !self.slides(model, family, layer, switched_on)?
        {
            return Ok(None);
        }
        let Some(size) = model.first_count(&[key])?.or(self.default) else {
            return Ok(None);
        };
        let bidirectional = model.flag("use_bidirectional_attention")? == Some(true);
        let reach = match self.measure {
            Measure::Radius => Some(size),
            Measure::Diameter => Some(size / 2),
            Measure::DiameterIfBidirectional if bidirectional => Some(size / 2),
            Measure::Keys | Measure::DiameterIfBidirectional => size.checked_sub(1),
            Measure::TwiceTheKeys => (size / 2).checked_sub(1),
        };
        ensure!(
            reach.is_some(),
            Config,
            "{key} = {size} leaves no key to see"
        );
        Ok(reach.map(|reach| usize::try_from(reach).unwrap_or(usize::MAX)))
    }

    fn slides(
        &self,
        model: Fields<'_>,
        family: &Family,
        layer: usize,
        switched_on: bool,
    ) -> Result<bool, Error> {
        let is_late = |default: u64| -> Result<bool, Error> {
            Ok(layer as u64
                >= model
                    .first_count(&["max_window_layers"])?
                    .unwrap_or(default))
        };
        let kind = layers::kind(model, family, layer)?;
        let by_kind = kind.is_some_and(|kind| kind.contains("sliding"));
        Ok(match &self.layers {
            Layers::All => true,
            Layers::ByKind => by_kind,
            _ if kind.is_some() => by_kind,
            Layers::Cycle(cycle) => cycle.as_bytes()[layer % cycle.len()] == b'S',
            Layers::Late(default) => is_late(*default)?,
            Layers::EarlyAndEven(default) => layer.is_multiple_of(2) && !is_late(*default)?,
            Layers::Unturned => switched_on && !layers::is_turned(model, family, layer, kind)?,
        })
    }
}
