//! What a shape and a logit bound would cost, without data.

use serde::Serialize;

use crate::attention::check_widths;
use crate::pattern::Pattern;
use crate::plan::Request;
use crate::terms::{Mode, Terms};
use crate::{Attention, Error, Method, Plan, Precision};

/// Longer sequences are priced as this one, whose pairs can still be counted.
const LONGEST: usize = usize::MAX / 16;

/// What the planner would choose for one head of self-attention, given only its shape and a logit bound.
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
    /// A Coq file that proves the error of `polynomial` from its very coefficients. `coqc` checks it
    /// in seconds, with the library Interval.
    #[serde(skip)]
    pub coq_certificate: Option<String>,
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
        let method = self.method;
        let from_the_start = self.clone().query_offset(0);
        let at = |length: usize| {
            let length = length.min(LONGEST);
            let pattern = Pattern::new(&from_the_start, length, length);
            let workload = pattern.workload([width, value_width], 1, pattern.whole());
            let unit_scale = self.scale.map_or(logit_bound, f64::abs);
            Request {
                unit_scale: self.unit_vectors.then_some(unit_scale),
                needs_exact: Terms::of_options(self, pattern.window).refused_by(Mode::Polynomial),
                ..Request::new(self, workload, logit_bound, input)
            }
        };
        let mut forecast = Forecast {
            plan: at(length).described(&at(length).decide()?),
            polynomial: None,
            estimated_speedup: None,
            crossover_length: None,
            coq_certificate: None,
        };
        match at(length).polynomial() {
            Err(obstacle) if method == Method::Auto => forecast.plan.reason = obstacle.to_string(),
            Err(_) => {}
            Ok(approximation) => {
                let speedup = |length: usize| at(length).speedup(approximation.design());
                // Past a left limit, the polynomial does not run at all.
                let never = (self.window.left).map_or(LONGEST, |left| left.min(LONGEST) + 2);
                let mut losing = 0;
                let mut winning = never;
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
                    .described(&Ok(approximation.clone())),
                );
                forecast.coq_certificate = Some(at(length).coq_certificate(&approximation));
                forecast.estimated_speedup = Some(speedup(length));
                forecast.crossover_length =
                    (winning < never || self.window.left.is_none()).then_some(winning as u64);
            }
        }
        Ok(forecast)
    }
}
