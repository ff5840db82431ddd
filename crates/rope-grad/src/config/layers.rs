//! Gathering one layer's RoPE parameters from wherever a configuration keeps them.

use serde_json::{Map, Value};

use super::families::{Family, Layers};
use super::fields::Fields;
use crate::Error;
use crate::error::ensure;

pub(super) const FULL: &str = "full_attention";
const SLIDING: &str = "sliding_attention";

fn period(model: Fields<'_>, keys: &[&str], default: u64) -> Result<u64, Error> {
    let period = model.first_count(keys)?.unwrap_or(default);
    ensure!(period > 0, Config, "{} must be positive", keys[0]);
    Ok(period)
}

fn entry<'a>(list: &'a [Value], key: &str, layer: usize) -> Result<&'a Value, Error> {
    list.get(layer)
        .ok_or_else(|| Error::Config(format!("{key} has no entry for layer {layer}")))
}

/// The layer's entry of `layer_types`, given or implied.
pub(super) fn kind<'a>(
    model: Fields<'a>,
    family: &Family,
    layer: usize,
) -> Result<Option<&'a str>, Error> {
    if let Some(types) = model.list("layer_types")? {
        return Ok(entry(types, "layer_types", layer)?.as_str());
    }
    let full = match family.layers {
        Layers::LastIsFull {
            period: default, ..
        }
        | Layers::FullIsUnturned { period: default } => {
            let period = period(
                model,
                &["sliding_window_pattern", "_sliding_window_pattern"],
                default,
            )?;
            layer as u64 % period == period - 1
        }
        Layers::FirstIsFull {
            period: default, ..
        } => {
            (layer as u64).is_multiple_of(period(model, &["global_attn_every_n_layers"], default)?)
        }
        _ => return Ok(None),
    };
    Ok(Some(if full { FULL } else { SLIDING }))
}

fn is_turned(
    model: Fields<'_>,
    family: &Family,
    layer: usize,
    kind: Option<&str>,
) -> Result<bool, Error> {
    // Despite its name, this list holds 1 for the layers that turn.
    if let Some(flags) = model.list("no_rope_layers")? {
        let flag = entry(flags, "no_rope_layers", layer)?;
        return Ok(*flag != 0 && *flag != false);
    }
    Ok(match family.layers {
        Layers::FullIsUnturned { .. } => kind != Some(FULL),
        Layers::LastIsUnturned { period: default } => {
            let period = period(model, &["no_rope_layer_interval"], default)?;
            layer as u64 % period != period - 1
        }
        _ => true,
    })
}

/// The layer's parameters as one flat object with a `rope_theta`, or nothing if it has no rotation.
pub(super) fn parameters(
    model: Fields<'_>,
    family: &Family,
    layer: usize,
) -> Result<Option<Map<String, Value>>, Error> {
    let kind = kind(model, family, layer)?;
    if !is_turned(model, family, layer, kind)? {
        return Ok(None);
    }
    let sliding_theta = match family.layers {
        Layers::LastIsFull { sliding_theta, .. } | Layers::FirstIsFull { sliding_theta, .. } => {
            Some(sliding_theta)
        }
        _ => None,
    };
    let own_theta = model
        .first_number(&["rope_local_base_freq", "local_rope_theta"])?
        .or(sliding_theta);
    ensure!(
        own_theta.is_none() || kind.is_some(),
        Config,
        "the base differs by layer, but the configuration has no layer_types"
    );
    let own_theta = own_theta.filter(|_| kind == Some(SLIDING));
    let takes_flat_rule =
        own_theta.is_none() || matches!(family.layers, Layers::FirstIsFull { .. });

    let mut gathered = Map::new();
    // Where both spellings are present, the older one wins.
    for section in [
        model.object("rope_parameters")?,
        model.object("rope_scaling")?,
    ]
    .into_iter()
    .flatten()
    {
        let section = if section.0.values().any(Value::is_object) {
            let kind = kind.ok_or_else(|| {
                Error::Config(
                    "the RoPE parameters differ by layer, but the configuration has no layer_types"
                        .into(),
                )
            })?;
            ensure!(
                section.0.contains_key(kind),
                Config,
                "the RoPE parameters have no entry for {kind}"
            );
            match section.object(kind)? {
                None if sliding_theta.is_none() => return Ok(None),
                section => section,
            }
        } else {
            takes_flat_rule.then_some(section)
        };
        if let Some(section) = section {
            if section.get("type").is_some() {
                gathered.remove("rope_type");
            }
            gathered.extend(
                section
                    .0
                    .iter()
                    .filter(|(_, value)| !value.is_null())
                    .map(|(key, value)| (key.clone(), value.clone())),
            );
        }
    }
    let theta = own_theta.or(model.first_number(&[
        "rope_theta",
        "global_rope_theta",
        "rotary_emb_base",
    ])?);
    gathered
        .entry("rope_theta")
        .or_insert(theta.unwrap_or(family.theta).into());
    Ok(Some(gathered))
}
