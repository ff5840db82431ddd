//! From one layer's parameters to its rotation.

use super::families::Family;
use super::fields::Fields;
use crate::error::ensure;
use crate::{Error, Rope, Scaling};

const DEFAULT_THETA: f64 = 1e4;
const ORIGINAL_LENGTH: &str = "original_max_position_embeddings";
/// The factors of the scaling rules, each with the rules that read it.
const FACTORS: [(&str, &[&str]); 8] = [
    (
        "factor",
        &["linear", "dynamic", "yarn", "llama3", "longrope"],
    ),
    ("short_factor", &["longrope"]),
    ("long_factor", &["longrope"]),
    ("low_freq_factor", &["llama3"]),
    ("high_freq_factor", &["llama3"]),
    ("attention_factor", &["yarn", "longrope"]),
    ("beta_fast", &["yarn"]),
    ("beta_slow", &["yarn"]),
];

pub(super) fn rope(
    model: Fields<'_>,
    parameters: Fields<'_>,
    family: &Family,
    head_dim: usize,
) -> Result<Rope, Error> {
    let scaling = scaling(model, parameters, family)?;
    // The scaling rules are shared by all types, but each has a default rule of its own.
    let share = parameters
        .number("partial_rotary_factor")?
        .or(model.first_number(&["rotary_pct", "partial_rotary_factor"])?)
        .filter(|_| scaling.is_some() || family.is_partial());
    let rotary_dim = match (model.count("rotary_dim")?, share.unwrap_or(1.0)) {
        (Some(channels), _) => channels as usize,
        (None, share) => {
            ensure!(
                (0.0..=1.0).contains(&share),
                Config,
                "partial_rotary_factor must lie between 0 and 1, but is {share}"
            );
            (head_dim as f64 * share) as usize
        }
    };
    ensure!(
        rotary_dim <= head_dim,
        Config,
        "the rotary width {rotary_dim} exceeds the head's width {head_dim}"
    );
    let plain = Rope::new(
        rotary_dim,
        parameters.number("rope_theta")?.unwrap_or(DEFAULT_THETA),
        family.layout(),
    )?;
    let Some(scaling) = scaling else {
        return Ok(plain);
    };

    let strengths = parameters
        .number("mscale")?
        .zip(parameters.number("mscale_all_dim")?)
        .filter(|&(a, b)| a != 0.0 && b != 0.0);
    let attention_factor =
        match scaling {
            Scaling::Yarn { factor, .. } => parameters.number("attention_factor")?.or(strengths
                .map(|(a, b)| Scaling::yarn_gain(factor, a) / Scaling::yarn_gain(factor, b))),
            Scaling::LongRope { .. } => parameters.number("attention_factor")?,
            _ => None,
        };
    let rope = plain.scaled(scaling)?;
    match attention_factor {
        Some(factor) => rope.with_attention_factor(factor),
        None => Ok(rope),
    }
}

fn rule<'a>(parameters: Fields<'a>, family: &Family) -> Result<&'a str, Error> {
    Ok(
        match parameters.text("rope_type")?.or(parameters.text("type")?) {
            // Phi-3 and its kin have other names for this rule.
            Some("su" | "yarn") if family.has_default(ORIGINAL_LENGTH) => "longrope",
            Some(rule) => rule,
            None => {
                ensure!(
                    parameters.get("factor").is_none(),
                    Config,
                    "the RoPE parameters have a factor but no rope_type"
                );
                "default"
            }
        },
    )
}

/// The factors among a layer's `parameters` that belong to another rule than its own, in words.
pub(super) fn stray_factors(
    parameters: Fields<'_>,
    family: &Family,
) -> Result<Option<String>, Error> {
    let rule = rule(parameters, family)?;
    let is_stray = |key: &str, rules: &[&str]| {
        let changes_something = |value: &serde_json::Value| value.as_f64() != Some(1.0);
        !rules.contains(&rule) && parameters.get(key).is_some_and(changes_something)
    };
    let strays = FACTORS.iter().filter(|(key, rules)| is_stray(key, rules));
    let keys: Vec<_> = strays.map(|&(key, _)| key).collect();
    Ok((!keys.is_empty()).then(|| {
        format!(
            "{}, which the RoPE rule {rule:?} does not read,",
            keys.join(" or ")
        )
    }))
}

fn scaling(
    model: Fields<'_>,
    parameters: Fields<'_>,
    family: &Family,
) -> Result<Option<Scaling>, Error> {
    let rule = rule(parameters, family)?;
    for key in [
        "short_mscale",
        "long_mscale",
        "alpha",
        "llama_4_scaling_beta",
    ] {
        ensure!(
            parameters.get(key).is_none(),
            Config,
            "{key} in the RoPE rule {rule:?} is not implemented"
        );
    }
    let missing = |key: &str| Error::Config(format!("the RoPE rule {rule:?} needs {key}"));
    let number = |key: &str| parameters.number(key)?.ok_or_else(|| missing(key));
    let numbers = |key: &str| parameters.numbers(key)?.ok_or_else(|| missing(key));
    let max_length = || {
        model
            .first_count(&["max_position_embeddings", "n_positions"])?
            .ok_or_else(|| missing("max_position_embeddings"))
    };
    let original_length = || {
        model
            .count(ORIGINAL_LENGTH)?
            .or(parameters.count(ORIGINAL_LENGTH)?)
            .map_or_else(max_length, Ok)
    };
    let factor_or_ratio = || {
        parameters.number("factor")?.map_or_else(
            || Ok(max_length()? as f64 / original_length()? as f64),
            Ok::<_, Error>,
        )
    };
    let nonzero = |key: &str, default: f64| {
        Ok::<_, Error>(
            parameters
                .number(key)?
                .filter(|&beta| beta != 0.0)
                .unwrap_or(default),
        )
    };
    Ok(Some(match rule {
        "default" => return Ok(None),
        "linear" => Scaling::Linear {
            factor: number("factor")?,
        },
        "dynamic" => Scaling::Dynamic {
            factor: number("factor")?,
            original_length: max_length()?,
        },
        "yarn" => Scaling::Yarn {
            factor: factor_or_ratio()?,
            original_length: original_length()?,
            beta_fast: nonzero("beta_fast", 32.0)?,
            beta_slow: nonzero("beta_slow", 1.0)?,
            truncate: parameters.flag("truncate")?.unwrap_or(true),
        },
        "llama3" => Scaling::Llama3 {
            factor: number("factor")?,
            original_length: original_length()?,
            low_freq_factor: number("low_freq_factor")?,
            high_freq_factor: number("high_freq_factor")?,
        },
        "longrope" => Scaling::LongRope {
            factor: factor_or_ratio()?,
            original_length: original_length()?,
            short_factors: numbers("short_factor")?,
            long_factors: numbers("long_factor")?,
        },
        _ => {
            return Err(Error::Config(format!(
                "the RoPE rule {rule:?} is not implemented; default, linear, dynamic, yarn, llama3 and longrope are"
            )));
        }
    }))
}
