//! Building rotations.

use pyo3::prelude::*;
use rope_grad::{Layout, ModelConfig};

use crate::runtime::value_error;

#[pyclass(frozen, module = "rope_grad._native")]
pub struct Rope(pub rope_grad::Rope);

#[pymethods]
impl Rope {
    #[new]
    fn new(
        rotary_dim: usize,
        theta: f64,
        layout: &str,
        frequencies: Option<Vec<f64>>,
        attention_factor: f64,
    ) -> PyResult<Self> {
        let rope = layout.parse().and_then(|layout| match frequencies {
            Some(frequencies) => rope_grad::Rope::from_frequencies(frequencies, layout),
            None => rope_grad::Rope::new(rotary_dim, theta, layout),
        });
        rope.and_then(|rope| rope.with_attention_factor(attention_factor))
            .map(Self)
            .map_err(value_error)
    }

    /// The rotation, the scale, the head's width, and what is not applied.
    #[staticmethod]
    fn from_config(
        json: &[u8],
        layer: Option<usize>,
        layout: Option<&str>,
    ) -> PyResult<(Self, f64, usize, Vec<String>)> {
        let layout = layout
            .map(str::parse::<Layout>)
            .transpose()
            .map_err(value_error)?;
        let settings = ModelConfig::from_json(json)
            .and_then(|config| config.layer(layer).layout(layout).settings())
            .map_err(value_error)?;
        let rope = settings
            .rope
            .map_or_else(
                || rope_grad::Rope::from_frequencies(Vec::new(), Layout::Half),
                Ok,
            )
            .map_err(value_error)?;
        Ok((
            Self(rope),
            settings.scale,
            settings.head_dim,
            settings.not_applied,
        ))
    }

    fn for_length(&self, length: u64) -> Self {
        Self(self.0.for_length(length))
    }

    fn json(&self) -> String {
        serde_json::json!(self.0).to_string()
    }

    fn __str__(&self) -> String {
        self.0.to_string()
    }
}
