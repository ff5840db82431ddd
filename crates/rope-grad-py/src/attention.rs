//! Whole calls of attention.

use pyo3::prelude::*;
use pyo3::types::PyDict;
use rope_grad::{Error, Method, Precision};

use crate::arrays::{
    Float, Incoming, Results, Tensors, Upstream, by_type, export_forward, export_gradients,
};
use crate::rope::Rope;
use crate::runtime::{pool, run, run_on, value_error};
use crate::subnormals::Kept;
use crate::team::Team;

/// A call of a lower [`Tensors::exact_cost`] ends before another thread would wake.
const TINY: f64 = 2e6;
/// And one below this ends too soon for Ctrl-C to matter.
const BRIEF: f64 = 2e10;

/// The settings of the Python package's table of arguments.
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
struct Options {
    is_causal: bool,
    query_offset: usize,
    window_size: (Option<usize>, Option<usize>),
    scale: Option<f64>,
    softcap: Option<f64>,
    dropout_p: f64,
    dropout_seed: u64,
    return_lse: bool,
    tolerance: f64,
    logit_bound: Option<f64>,
    unit_vectors: bool,
    method: String,
    input_epsilon: f64,
    forward_only: bool,
    loss_scaling: bool,
    memory_limit: usize,
    threads: usize,
    on_openmp: bool,
}

#[pyclass(frozen, module = "rope_grad._native")]
#[derive(Clone)]
pub struct Attention {
    pub options: rope_grad::Attention,
    pub threads: usize,
    forward_only: bool,
    /// Turning the keys may take far longer than reading them.
    rotates: bool,
    on_openmp: bool,
    /// It takes at most the time of the exact method.
    has_known_cost: bool,
}

#[pymethods]
impl Attention {
    #[new]
    fn new(options: Options, rope: Option<&Rope>) -> PyResult<Self> {
        let (left, right) = options.window_size;
        let method = options.method.parse().map_err(value_error)?;
        let attention = rope_grad::Attention::new()
            .rope(rope.map(|rope| rope.0.clone()))
            .scale(options.scale)
            .softcap(options.softcap)
            .dropout_p(options.dropout_p, options.dropout_seed)
            .causal(options.is_causal)
            .window_size(left, right)
            .return_lse(options.return_lse)
            .query_offset(options.query_offset)
            .tolerance(options.tolerance)
            .logit_bound(options.logit_bound)
            .unit_vectors(options.unit_vectors)
            .method(method)
            .input_epsilon(options.input_epsilon)
            .forward_only(options.forward_only)
            .loss_scaling(options.loss_scaling)
            .memory_limit(options.memory_limit);
        Ok(Self {
            options: attention,
            threads: options.threads,
            forward_only: options.forward_only,
            rotates: rope.is_some(),
            on_openmp: options.on_openmp,
            has_known_cost: method != Method::Polynomial,
        })
    }

    fn forward(&self, tensors: Tensors<'_>) -> PyResult<Results> {
        by_type!(self.forward_in(&tensors))
    }

    fn backward(&self, tensors: Tensors<'_>, upstream: Upstream<'_>) -> PyResult<Results> {
        by_type!(self.backward_in(&tensors, &upstream))
    }

    #[pyo3(signature = (tensors, grad_out, grad_lse=None))]
    fn forward_backward<'py>(
        &self,
        tensors: Tensors<'py>,
        grad_out: Bound<'py, PyAny>,
        grad_lse: Option<Bound<'py, PyAny>>,
    ) -> PyResult<Results> {
        by_type!(self.forward_backward_in(&tensors, &Incoming { grad_out, grad_lse }))
    }

    /// The length from which the polynomial is quicker for `f32` input of these widths, if it can
    /// run, and the reason for the plan at this `length`.
    fn crossover(&self, length: usize, widths: [usize; 2]) -> PyResult<(Option<u64>, String)> {
        let forecast =
            (self.options.forecast(length, widths, Precision::F32)).map_err(value_error)?;
        Ok((forecast.crossover_length, forecast.plan.reason))
    }

    fn survey(&self, tensors: Tensors<'_>) -> PyResult<String> {
        by_type!(self.survey_in(&tensors))
    }
}

impl Attention {
    pub fn run<R: Send>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(rope_grad::Attention) -> Result<R, Error> + Send,
    ) -> PyResult<R> {
        run(py, self.threads, |progress| {
            work(self.options.clone().progress(progress))
        })
    }

    fn openmp(&self) -> Option<Team> {
        self.on_openmp.then(Team::openmp).flatten()
    }

    /// As [`Self::run`], for work on nothing but `tensors`, whose size then tells who should do it.
    fn run_whole<R: Send>(
        &self,
        tensors: &Tensors<'_>,
        work: impl FnOnce(rope_grad::Attention) -> Result<R, Error> + Send,
    ) -> PyResult<R> {
        let team = match tensors.exact_cost() {
            _ if !self.has_known_cost => None,
            ..TINY => Some(Team::CALLER),
            TINY..BRIEF => self.openmp(),
            _ => None,
        };
        match team {
            Some(team) => run_on(team, tensors.py(), self.threads, || {
                work(self.options.clone())
            }),
            None => self.run(tensors.py(), work),
        }
    }

    fn forward_in<T: Float>(&self, tensors: &Tensors<'_>) -> PyResult<Results> {
        let py = tensors.py();
        let pool = pool(py, self.threads)?;
        let threads = pool.current_num_threads();
        let crew = |useful: usize, work: &(dyn Fn() + Sync)| match self.openmp() {
            // GCC's runtime ends the threads that a smaller team leaves out.
            Some(team) => team.each(threads, work),
            None => pool.in_place_scope(|scope| {
                (1..threads.min(useful)).for_each(|_| scope.spawn(|_| work()));
                work();
            }),
        };
        let is_brief = self.forward_only && !self.rotates && tensors.exact_cost() < BRIEF;
        let forward = tensors.with::<T, _>(|inputs| {
            let few = is_brief.then(|| {
                let _kept = Kept::here();
                py.detach(|| self.options.forward_few(inputs, &crew))
            });
            match few.transpose().map_err(value_error)?.flatten() {
                Some(forward) => Ok(forward),
                None => self.run_whole(tensors, |attention| attention.forward(inputs)),
            }
        })?;
        export_forward(tensors.py(), forward)
    }

    fn backward_in<T: Float>(
        &self,
        tensors: &Tensors<'_>,
        upstream: &Upstream<'_>,
    ) -> PyResult<Results> {
        let gradients = tensors.with::<T, _>(|inputs| {
            upstream.with(|saved, grad_out, grad_lse| {
                self.run_whole(tensors, |attention| {
                    attention.backward_with_lse(inputs, saved, grad_out, grad_lse)
                })
            })
        })?;
        export_gradients(PyDict::new(tensors.py()), gradients)
    }

    fn forward_backward_in<T: Float>(
        &self,
        tensors: &Tensors<'_>,
        incoming: &Incoming<'_>,
    ) -> PyResult<Results> {
        let py = tensors.py();
        let (forward, gradients) = tensors.with::<T, _>(|inputs| {
            incoming.with(|grad_out, grad_lse| {
                self.run_whole(tensors, |attention| {
                    attention.forward_backward_with_lse(inputs, grad_out, grad_lse)
                })
            })
        })?;
        let (arrays, _) = export_forward(py, forward)?;
        export_gradients(arrays.into_bound(py), gradients)
    }

    fn survey_in<T: Float>(&self, tensors: &Tensors<'_>) -> PyResult<String> {
        let survey = tensors
            .with::<T, _>(|inputs| self.run(tensors.py(), |attention| attention.survey(inputs)))?;
        serde_json::to_string(&survey).map_err(value_error)
    }
}
