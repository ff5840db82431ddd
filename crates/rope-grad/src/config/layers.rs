//! Gathering one layer's RoPE parameters from wherever a configuration keeps them.

use serde_json::{Map, Value};

use super::families::{Family, Kinds, SLIDING_BASES, Turns};
use super::fields::Fields;
use crate::Error;
use crate::error::ensure;

pub(super) const FULL: &str = "full_attention";
const SLIDING: &str = "sliding_attention";

/// The number of layers, if the configuration tells.
pub(super) fn count(model: Fields<'_>) -> Result<Option<u64>, Error> {
    let listed = model.list("layer_types")?.map(|types| types.len() as u64);
    Ok(model
        .first_count(&["num_hidden_layers", "n_layer"])?
        .or(listed))
}

fn period(model: Fields<'_>, keys: &[impl AsRef<str>]) -> Result<Option<u64>, Error> {
    let period = model.first_count(keys)?;
    ensure!(
        period != Some(0),
        Config,
        "{} must be positive",
        keys[0].as_ref()
    );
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
    let Some(Kinds {
        cycle,
        period: keys,
        start,
        end,
        ..
    }) = &family.kinds
    else {
        return Ok(None);
    };
    let later_layers = count(model)?.and_then(|count| count.checked_sub(layer as u64 + 1));
    let exception = (start.chars().nth(layer))
        .or(later_layers.and_then(|later| end.chars().nth_back(later as usize)));
    let regular = match period(model, keys)? {
        Some(period) => {
            let full = if cycle.starts_with('F') {
                0
            } else {
                period - 1
            };
            Some(if layer as u64 % period == full {
                'F'
            } else {
                'S'
            })
        }
        None => cycle.chars().nth(layer % cycle.len()),
    };
    Ok(exception.or(regular).map(|letter| match letter {
        'S' => SLIDING,
        'L' => "linear_attention",
        'H' => "hybrid",
        _ => FULL,
    }))
}

pub(super) fn is_turned(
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
    if let Some(period) = period(model, &["no_rope_layer_interval"])? {
        return Ok(layer as u64 % period != period - 1);
    }
    let slides = kind == Some(SLIDING);
    let windowless = model.is_null("sliding_window");
    Ok(match family.turns {
        Turns::All => true,
        Turns::Sliding => slides,
        Turns::Windowed => slides && !windowless,
        Turns::SlidingOrWindowless => slides || windowless,
        Turns::IfTypeIsRope => model.text("position_embedding_type")? == Some("rope"),
        Turns::UnlessBaseIsNull => {
            let section = model.object("rope_parameters")?;
            let holder = section.filter(|section| section.0.contains_key("rope_theta"));
            !holder.unwrap_or(model).is_null("rope_theta")
        }
    })
}

/// The section of the parameters for one kind of layer, unless it is `null`.
fn of_kind<'a>(section: Fields<'a>, kind: Option<&str>) -> Result<Option<Fields<'a>>, Error> {
    let kind = kind.ok_or_else(|| {
        Error::Config(
            "the RoPE parameters differ by layer, but the configuration has no layer_types".into(),
        )
    })?;
    ensure!(
        section.0.contains_key(kind),
        Config,
        "the RoPE parameters have no entry for {kind}"
    );
    Ok(section.get(kind).and_then(Value::as_object).map(Fields))
}

/// The layer's parameters as one flat object, or nothing if it has no rotation.
pub(super) fn parameters(
    model: Fields<'_>,
    family: &Family,
    layer: usize,
) -> Result<Option<Map<String, Value>>, Error> {
    let kind = kind(model, family, layer)?;
    if !is_turned(model, family, layer, kind)? {
        return Ok(None);
    }
    let sliding_theta = model.first_number(&SLIDING_BASES)?;
    ensure!(
        sliding_theta.is_none() || kind.is_some(),
        Config,
        "the base differs by layer, but the configuration has no layer_types"
    );
    let own_theta = sliding_theta.filter(|_| kind == Some(SLIDING));

    // `rope_scaling` replaces `rope_parameters`. Only where there are two bases does it add to it.
    let newer = model.object("rope_parameters")?;
    let older = model.object("rope_scaling")?;
    let newer = newer.filter(|_| older.is_none() || sliding_theta.is_some());
    let mut gathered = Map::new();
    for section in [newer, older].into_iter().flatten() {
        let section = if section.has_sections() {
            match of_kind(section, kind)? {
                None if sliding_theta.is_none() => return Ok(None),
                section => section,
            }
        } else {
            (own_theta.is_none() || family.sliding_is_scaled).then_some(section)
        };
        if let Some(section) = section {
            if section.get("type").is_some() {
                gathered.remove("rope_type");
            }
            gathered.extend(
                section
                    .present()
                    .map(|(key, value)| (key.into(), value.clone())),
            );
        }
    }
    let theta = model.first_number(&["rope_theta", "global_rope_theta", "rotary_emb_base"])?;
    if let Some(theta) = own_theta.or(theta) {
        gathered.entry("rope_theta").or_insert(theta.into());
    }
    if let Some(thetas) = model.list("layer_rope_theta")? {
        let theta = entry(thetas, "layer_rope_theta", layer)?;
        if theta.is_null() || *theta == 0.0 {
            return Ok(None);
        }
        gathered.insert("rope_theta".into(), theta.clone());
    }
    Ok(Some(gathered))
}
