//! `rope-grad attend`.

use anyhow::{Result, ensure};
use rope_grad::ndarray::{Array, Array2, Array4, ArrayD, Axis, Dimension};
use rope_grad::{Attention, Inputs, Real};

use crate::files::{Destination, Kind, Source};
use crate::options::{Files, Planning, Rotation};
use crate::output::{Summary, watched};

pub const OUTPUTS: [&str; 4] = ["out", "grad_q", "grad_k", "grad_v"];

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    files: Files,
    /// Query i sees only the keys up to its own
    #[arg(long)]
    causal: bool,
    /// Query i sits at position N + i and, if causal, sees keys up to N + i
    #[arg(long, value_name = "N", default_value_t = 0)]
    query_offset: usize,
    /// The factor on the logits [default: 1/√d, or the model's]
    #[arg(long, value_name = "S", allow_hyphen_values = true)]
    scale: Option<f64>,
    /// Promise that |scale|·max‖q‖·max‖k‖ is at most R, so that the plan does not depend on the data
    #[arg(long, value_name = "R", allow_hyphen_values = true)]
    logit_bound: Option<f64>,
    /// Let the plan under --logit-bound rely on unit queries and keys, where the data has them
    #[arg(long)]
    unit_vectors: bool,
    #[command(flatten)]
    planning: Planning,
    #[command(flatten)]
    rotation: Rotation,
}

pub fn run(arguments: &Arguments) -> Result<Summary> {
    let (mut source, destination) = arguments.files.open()?;
    let kinds = source.survey(&["q", "k", "v"], &["grad_out"])?;
    if kinds.contains(&Kind::F64) {
        run_in::<f64>(arguments, source, &destination, &kinds)
    } else {
        run_in::<f32>(arguments, source, &destination, &kinds)
    }
}

/// Adds leading axes of length 1.
fn with_rank<T, D: Dimension>(mut tensor: ArrayD<T>) -> Result<Array<T, D>> {
    while Some(tensor.ndim()) < D::NDIM {
        tensor.insert_axis_inplace(Axis(0));
    }
    Ok(tensor.into_dimensionality()?)
}

fn per_token<T>(name: &str, tensor: Option<ArrayD<T>>) -> Result<Option<Array2<T>>> {
    let Some(tensor) = tensor else {
        return Ok(None);
    };
    ensure!(
        matches!(tensor.ndim(), 1 | 2),
        "{name} must have shape [n] or [batch, n], but has {:?}",
        tensor.shape()
    );
    with_rank(tensor).map(Some)
}

fn run_in<T: Real>(
    arguments: &Arguments,
    mut source: Source,
    destination: &Destination,
    kinds: &[Kind],
) -> Result<Summary> {
    let q = source.floats::<T>("q")?;
    let rank = q.ndim();
    ensure!(
        (2..=4).contains(&rank),
        "q must have shape [n, d], [heads, n, d] or [batch, heads, n, d], but has {:?}",
        q.shape()
    );
    let mut like_q = |name: &str| -> Result<Array4<T>> {
        let tensor = source.floats(name)?;
        ensure!(
            tensor.ndim() == rank,
            "{name} must have {rank} axes, as q does, but its shape is {:?}",
            tensor.shape()
        );
        with_rank(tensor)
    };
    let (q, k, v): (Array4<T>, _, _) = (with_rank(q)?, like_q("k")?, like_q("v")?);
    let grad_out = (kinds.len() > 3).then(|| like_q("grad_out")).transpose()?;
    let query_positions = per_token("q_positions", source.integers("q_positions")?)?;
    let key_positions = per_token("k_positions", source.integers("k_positions")?)?;
    let key_mask = per_token("key_mask", source.flags("key_mask")?)?;
    let inputs = Inputs::new(q.view(), k.view(), v.view())
        .query_positions(query_positions.as_ref().map(|positions| positions.view()))
        .key_positions(key_positions.as_ref().map(|positions| positions.view()))
        .key_mask(key_mask.as_ref().map(|mask| mask.view()));

    let mut summary = Summary::default();
    let (rope, model_scale) = arguments.rotation.resolve(q.dim().3, &mut summary)?;
    let attention = Attention::new()
        .rope(rope)
        .causal(arguments.causal)
        .query_offset(arguments.query_offset)
        .scale(arguments.scale.or(model_scale))
        .logit_bound(arguments.logit_bound)
        .unit_vectors(arguments.unit_vectors)
        .input_epsilon(kinds[0].epsilon().max(kinds[1].epsilon()))
        .tolerance(arguments.planning.tolerance)
        .method(arguments.planning.method)
        .memory_limit(arguments.planning.memory_bytes());
    let ((results, report), seconds) = watched("attention", |progress| match &grad_out {
        Some(grad_out) => attention
            .progress(progress)
            .forward_backward(&inputs, grad_out.view())
            .map(|(out, gradients)| {
                (
                    vec![out, gradients.q, gradients.k, gradients.v],
                    gradients.report,
                )
            }),
        None => attention
            .progress(progress)
            .forward_only(true)
            .forward(&inputs)
            .map(|forward| (vec![forward.out], forward.report)),
    })?;
    summary.report(&report, seconds);
    let shaped = results.iter().map(|tensor| {
        (0..4 - rank).fold(tensor.view().into_dyn(), |view, _| {
            view.remove_axis(Axis(0))
        })
    });
    destination.write(OUTPUTS.into_iter().zip(shaped).collect(), &mut summary)?;
    Ok(summary)
}
