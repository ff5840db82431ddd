//! Building rotations.

use pyo3::prelude::*;
use rope_grad::{Layout, ModelConfig, Scaling};

use crate::value_error;

#[pyclass(frozen, module = "rope_grad._native")]
pub struct Rope(pub rope_grad::Rope);

#[pymethods]
impl Rope {
    /// `scaling` is JSON, as in [`Self::json`].
    #[new]
    fn new(
        rotary_dim: usize,
        theta: f64,
        layout: &str,
        frequencies: Option<Vec<f64>>,
        scaling: &str,
        attention_factor: f64,
    ) -> PyResult<Self> {
        let scaling: Option<Scaling> = serde_json::from_str(scaling).map_err(value_error)?;
        let rope = layout.parse().and_then(|layout| match frequencies {
            Some(frequencies) => rope_grad::Rope::from_frequencies(frequencies, layout),
            None => rope_grad::Rope::new(rotary_dim, theta, layout),
        });
        rope.and_then(|rope| scaling.into_iter().try_fold(rope, rope_grad::Rope::scaled))
            .and_then(|rope| rope.with_attention_factor(attention_factor))
            .map(Self)
            .map_err(value_error)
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

/// [`rope_grad::ModelSettings`], as JSON.
#[pyfunction]
pub fn model_settings(json: &[u8], layer: Option<usize>, layout: Option<&str>) -> PyResult<String> {
    let layout = layout
        .map(str::parse::<Layout>)
        .transpose()
        .map_err(value_error)?;
    let settings = ModelConfig::from_json(json)
        .and_then(|config| config.layer(layer).layout(layout).settings())
        .map_err(value_error)?;
    serde_json::to_string(&settings).map_err(value_error)
}
