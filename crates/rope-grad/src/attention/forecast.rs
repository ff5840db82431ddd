//! What a shape and a logit bound would cost, without data.

use serde::Serialize;

use super::Attention;
use super::inputs::check_widths;
use crate::planner::{Request, Workload};
use crate::{Error, Method, Plan, Precision};

/// The planner's view of one head that attends to its own sequence.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Forecast {
    /// What would run at the given length.
    pub plan: Plan,
    /// The polynomial, whether it wins or not. If there is none, the reason of `plan` says why.
    pub polynomial: Option<Plan>,
    /// The exact method's time over the polynomial's at the given length, by the planner's model.
    pub estimated_speedup: Option<f64>,
    /// The length from which the polynomial wins, by the same model.
    pub crossover_length: Option<u64>,
}

impl Attention {
    /// Plans for `length` tokens with keys and values of these widths, under the stated logit bound.
    ///
    /// # Errors
    /// If no logit bound is stated, an option is invalid, or a forced method is out of reach.
    pub fn forecast(
        &self,
        length: usize,
        [width, value_width]: [usize; 2],
        input: Precision,
    ) -> Result<Forecast, Error> {
        self.check()?;
        check_widths([width, value_width])?;
        let logit_bound = self
            .widened_logit_bound()
            .ok_or_else(|| Error::Setting("a forecast needs a logit bound".into()))?;
        let Self {
            tolerance,
            method,
            memory_limit,
            ..
        } = *self;
        let at = |length: usize| {
            let workload = Workload::new(
                [width, value_width],
                1,
                [length; 2],
                self.causal.then_some(0),
                !self.forward_only,
            );
            Request {
                workload,
                logit_bound,
                tolerance,
                method,
                input,
                memory_limit,
                extra_allowance: 0.0,
                unit_scale: self
                    .unit_vectors
                    .then(|| self.scale.map_or(logit_bound, f64::abs)),
            }
        };
        let mut forecast = Forecast {
            plan: at(length).plan()?.0,
            polynomial: None,
            estimated_speedup: None,
            crossover_length: None,
        };
        match at(length).polynomial() {
            Err(reason) if method == Method::Auto => forecast.plan.reason = reason,
            Err(_) => {}
            Ok(approximation) => {
                let speedup = |length: usize| at(length).speedup(approximation.design());
                let (mut losing, mut winning) = (0, usize::MAX / 2);
                while losing + 1 < winning {
                    let middle = usize::midpoint(losing, winning);
                    if speedup(middle) >= 1.0 {
                        winning = middle
                    } else {
                        losing = middle
                    }
                }
                forecast.polynomial = Some(
                    Request {
                        method: Method::Auto,
                        ..at(length)
                    }
                    .polynomial_plan(&approximation),
                );
                (forecast.estimated_speedup, forecast.crossover_length) =
                    (Some(speedup(length)), Some(winning as u64));
            }
        }
        Ok(forecast)
    }
}
