//! Flags that several commands share.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, ValueEnum};
use rope_grad::{Layout, Method, ModelConfig, ModelSettings, Rope};
use serde_json::json;

use crate::files::{Destination, Source, read_small};
use crate::output::Summary;

#[derive(Args)]
pub struct Files {
    /// A .safetensors file, an .npz file, or a folder of .npy files
    input: PathBuf,
    /// The .safetensors or .npz file to write
    #[arg(short, long)]
    output: PathBuf,
    /// The most that compressed tensors may inflate to, in MiB
    #[arg(long, value_name = "MIB", default_value_t = 4096)]
    inflate_limit: u32,
}

impl Files {
    pub fn open(&self) -> Result<(Source, Destination)> {
        Ok((
            Source::open(&self.input, u64::from(self.inflate_limit) << 20)?,
            Destination::new(&self.output)?,
        ))
    }
}

#[derive(Args)]
pub struct Planning {
    /// A forced method that cannot meet the request is an error
    #[arg(long, default_value = "auto", value_parser = PossibleValuesParser::new(["auto", "exact", "polynomial", "toeplitz"]).try_map(|name| name.parse::<Method>()))]
    pub method: Method,
    /// The relative error allowed in each attention weight
    #[arg(
        long,
        value_name = "T",
        default_value_t = 1e-3,
        allow_hyphen_values = true
    )]
    pub tolerance: f64,
    /// The working memory of a fast method, in MiB for each thread
    #[arg(long, value_name = "MIB", default_value_t = 1024)]
    memory_limit: u32,
}

impl Planning {
    pub fn memory_bytes(&self) -> usize {
        (self.memory_limit as usize).saturating_mul(1 << 20)
    }
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Pairing {
    /// Channels f and f + N/2
    Half,
    /// Channels 2f and 2f + 1
    Interleaved,
    /// No rotation, or the input is rotated already
    None,
}

#[derive(Args)]
#[command(next_help_heading = "Rotation")]
pub struct Rotation {
    /// Which channels turn together [default: half, or what the model type implies]
    #[arg(long, value_name = "LAYOUT")]
    rope: Option<Pairing>,
    /// The base of the frequencies [default: 10000]
    #[arg(
        long,
        value_name = "T",
        conflicts_with = "config",
        allow_hyphen_values = true
    )]
    rope_theta: Option<f64>,
    /// How many channels turn [default: all]
    #[arg(long, value_name = "N", conflicts_with = "config")]
    rotary_dim: Option<usize>,
    /// Take the settings from a Hugging Face config.json
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The layer, from 0, for models whose layers differ
    #[arg(long, value_name = "N", requires = "config")]
    layer: Option<usize>,
}

/// What the flags or a model's configuration say about a layer.
#[derive(Default)]
pub struct Resolved {
    pub rope: Option<Rope>,
    pub scale: Option<f64>,
    pub window_size: Option<(usize, usize)>,
    pub softcap: Option<f64>,
}

impl Rotation {
    pub fn is_given(&self) -> bool {
        self.rope.is_some()
            || self.rope_theta.is_some()
            || self.rotary_dim.is_some()
            || self.config.is_some()
    }

    /// For heads of this width. Without `for_attention`, a model's window and cap only get a warning.
    pub fn resolve(
        &self,
        width: usize,
        for_attention: bool,
        summary: &mut Summary,
    ) -> Result<Resolved> {
        let layout = self.rope.map(|pairing| {
            if pairing == Pairing::Interleaved {
                Layout::Interleaved
            } else {
                Layout::Half
            }
        });
        let turns = self.rope != Some(Pairing::None);
        let Some(path) = &self.config else {
            let rope = turns.then(|| {
                Rope::new(
                    self.rotary_dim.unwrap_or(width),
                    self.rope_theta.unwrap_or(1e4),
                    layout.unwrap_or(Layout::Half),
                )
            });
            let rope = (rope.transpose())
                .context("cannot build the rotation (see --rope, --rope-theta and --rotary-dim)")?;
            return Ok(Resolved {
                rope,
                ..Resolved::default()
            });
        };
        let path = if path.is_dir() {
            path.join("config.json")
        } else {
            path.clone()
        };
        let config = ModelConfig::from_json(&read_small(&path)?)
            .with_context(|| path.display().to_string())?;
        let settings = config
            .layer(self.layer)
            .layout(layout)
            .read_window(for_attention)
            .read_softcap(for_attention)
            .settings()
            .with_context(|| {
                format!(
                    "cannot take settings from {} (see --rope and --layer)",
                    path.display()
                )
            })?;
        let ModelSettings {
            model_type,
            head_dim,
            scale,
            rope,
            window_size,
            softcap,
            not_applied,
            assumption,
            ..
        } = settings;
        ensure!(
            head_dim == width,
            "{} describes heads of width {head_dim}, but the tensors have width {width}",
            path.display()
        );
        if let Some(assumption) = &assumption {
            eprintln!("warning: {assumption}");
        }
        for feature in &not_applied {
            eprintln!("warning: the model's {feature} is not applied");
        }
        summary.row(
            "model",
            format!(
                "{model_type}{}, heads of width {head_dim}",
                self.layer
                    .map_or(String::new(), |layer| format!(", layer {layer}"))
            ),
        );
        summary.fields(json!({"model": {"model_type": model_type, "layer": self.layer, "head_dim": head_dim, "window_size": window_size, "not_applied": not_applied, "assumption": assumption}}));
        Ok(Resolved {
            rope: rope.filter(|_| turns),
            scale: Some(scale),
            window_size,
            softcap,
        })
    }
}
