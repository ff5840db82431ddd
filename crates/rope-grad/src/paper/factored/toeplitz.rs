//! Any weights: `ũ = Σ diag(u) · T · diag(v)`, applied term by term with Fourier transforms.
//!
//! The contraction sums by lag first, and a sum by lag is a cross-correlation:
//!
//! ```text
//! C_t[a, b] = Σ_{i−j=t} γ_ij A1[i, a] A2[j, b] = Σ_terms T[t] Σ_k correlation(u U_k A1_a, v V_k A2_b)[t]
//! G[a, b, c, e] = Σ_t C_t[a, b] W_t[c, e] / d
//! ```

use expoly::ExpPolynomial;
use faer::{Mat, MatRef};
use ndarray::{Array3, ArrayView2};
use toeplitz_fft::{Complex, Fourier, Scratch};

use super::form::{Contraction, Form, Meter, summed_over_threads};
use super::terms::Terms;
use crate::Error;
use crate::paper::Weights;
use crate::paper::matrix::transposed_faer_product;
use crate::paper::weights::Table;

type Spectrum = Vec<Complex<f64>>;

/// Frequencies that are multiplied while they are in cache.
const PIECE: usize = 512;

pub(super) struct ToeplitzSum {
    table: Table,
    terms: Terms,
    fourier: Fourier<f64>,
}

/// One thread's transforms and buffers.
struct Worker<'a> {
    fourier: &'a Fourier<f64>,
    meter: &'a Meter,
    scratch: Scratch<f64>,
}

fn from_fourier(error: toeplitz_fft::Error) -> Error {
    Error::TooLarge(error.to_string())
}

fn column(matrix: MatRef<'_, f64>, index: usize) -> &[f64] {
    matrix
        .col(index)
        .try_as_col_major()
        .expect("owned matrices have contiguous columns")
        .as_slice()
}

impl Worker<'_> {
    fn spectra(&self, count: usize) -> Vec<Spectrum> {
        vec![vec![Complex::default(); self.fourier.spectrum_length()]; count]
    }

    fn forward(
        &mut self,
        signal: impl Iterator<Item = f64>,
        spectrum: &mut Spectrum,
    ) -> Result<(), Error> {
        self.meter.count(1);
        self.fourier
            .forward(signal, spectrum, &mut self.scratch)
            .map_err(from_fourier)
    }

    /// The spectra of the columns of `diag(scaling) · x`.
    fn forward_scaled(
        &mut self,
        scaling: &[f64],
        x: MatRef<'_, f64>,
        spectra: &mut [Spectrum],
    ) -> Result<(), Error> {
        spectra
            .iter_mut()
            .enumerate()
            .try_for_each(|(c, spectrum)| {
                self.forward(
                    scaling.iter().zip(column(x, c)).map(|(scale, x)| scale * x),
                    spectrum,
                )
            })
    }

    fn inverse(&mut self, spectrum: &mut Spectrum) -> Result<&[f64], Error> {
        self.meter.count(1);
        self.fourier
            .inverse(spectrum, &mut self.scratch)
            .map_err(from_fourier)
    }
}

impl ToeplitzSum {
    pub(super) fn new(
        q: ArrayView2<'_, f64>,
        k: ArrayView2<'_, f64>,
        weights: &Weights,
        polynomial: &ExpPolynomial,
    ) -> Result<Self, Error> {
        let table = weights.table(q.dim())?.into_owned();
        Ok(Self {
            terms: Terms::new(q, k, &table, polynomial)?,
            fourier: Fourier::new(2 * q.nrows() - 1).map_err(from_fourier)?,
            table,
        })
    }

    fn worker<'a>(&'a self, meter: &'a Meter) -> Worker<'a> {
        Worker {
            fourier: &self.fourier,
            meter,
            scratch: Scratch::default(),
        }
    }

    /// Undoes the factor that an inverse transform leaves.
    fn gain(&self) -> f64 {
        (self.fourier.length() as f64).recip()
    }
}

fn add_product(sums: &mut [f64], a: &[f64], b: &[f64]) {
    sums.iter_mut()
        .zip(a)
        .zip(b)
        .for_each(|((sum, a), b)| *sum += a * b);
}

impl Form for ToeplitzSum {
    fn terms(&self) -> usize {
        self.terms.list.len()
    }

    /// `(T x)_i` is entry `i + n − 1` of the convolution of the diagonals with `x`.
    fn multiply(
        &self,
        x: MatRef<'_, f64>,
        transposed: bool,
        meter: &Meter,
    ) -> Result<Mat<f64>, Error> {
        let (n, outer) = (x.nrows(), usize::from(transposed));
        let groups = self.terms.grouped(1 - outer);
        summed_over_threads(groups.len(), |mine| {
            let (mut worker, mut sums) = (self.worker(meter), Mat::zeros(n, x.ncols()));
            let (mut inputs, mut filter, mut product) = (
                worker.spectra(x.ncols()),
                worker.spectra(1).remove(0),
                worker.spectra(1).remove(0),
            );
            let (mut scaling, mut diagonals, mut space) =
                (vec![0.0; n], vec![0.0; 2 * n - 1], vec![0.0; 2 * n - 1]);
            for group in mine.map(|index| &groups[index]) {
                self.terms.scaling(group[0], 1 - outer, &mut scaling);
                worker.forward_scaled(&scaling, x, &mut inputs)?;
                for term in group {
                    self.terms
                        .diagonals(term, self.gain(), &mut diagonals, &mut space);
                    if transposed {
                        diagonals.reverse();
                    }
                    worker.forward(diagonals.iter().copied(), &mut filter)?;
                    self.terms.scaling(term, outer, &mut scaling);
                    for (c, input) in inputs.iter().enumerate() {
                        product
                            .iter_mut()
                            .zip(input)
                            .zip(&filter)
                            .for_each(|((product, input), filter)| *product = input * filter);
                        add_product(
                            sums.col_as_slice_mut(c),
                            &scaling,
                            &worker.inverse(&mut product)?[n - 1..],
                        );
                    }
                    meter.progress.advance((self.terms() as f64).recip())?;
                }
            }
            Ok(sums)
        })
    }

    fn contract(
        &self,
        left: MatRef<'_, f64>,
        right: MatRef<'_, f64>,
        meter: &Meter,
    ) -> Result<Contraction, Error> {
        let ((n, d), groups) = (self.table.shape, self.terms.grouped(1));
        let by_lag = summed_over_threads(groups.len(), |mine| {
            let (mut worker, mut sums) = (self.worker(meter), Mat::zeros(2 * n - 1, d * d));
            let (mut queries, mut keys, mut products) = (
                worker.spectra(left.ncols()),
                worker.spectra(right.ncols()),
                worker.spectra(d * d),
            );
            let (mut scaling, mut diagonals, mut space) =
                (vec![0.0; n], vec![0.0; 2 * n - 1], vec![0.0; 2 * n - 1]);
            for group in mine.map(|index| &groups[index]) {
                self.terms.scaling(group[0], 1, &mut scaling);
                worker.forward_scaled(&scaling, right, &mut keys)?;
                for term in group {
                    self.terms.scaling(term, 0, &mut scaling);
                    worker.forward_scaled(&scaling, left, &mut queries)?;
                    correlate(&queries, &keys, d, &mut products);
                    self.terms
                        .diagonals(term, self.gain() / d as f64, &mut diagonals, &mut space);
                    for (pair, product) in products.iter_mut().enumerate() {
                        // Negative lags wrap round to the end.
                        let (correlation, (negative, rest)) = (
                            worker.inverse(product)?,
                            sums.col_as_slice_mut(pair).split_at_mut(n - 1),
                        );
                        add_product(
                            negative,
                            &diagonals,
                            &correlation[correlation.len() - (n - 1)..],
                        );
                        add_product(rest, &diagonals[n - 1..], correlation);
                    }
                    meter.progress.advance((self.terms() as f64).recip())?;
                }
            }
            Ok(sums)
        })?;
        let weights = Mat::from_fn(2 * n - 1, self.table.profiles.len(), |lag, profile| {
            self.table.profiles[profile][lag]
        });
        let by_profile = transposed_faer_product(by_lag.as_ref(), weights.as_ref());
        let full = Array3::from_shape_fn((d, d, self.table.entries.len()), |(a, b, place)| {
            by_profile[(a * d + b, self.table.entries[place].profile)]
        });
        Ok(Contraction {
            full,
            by_lag: Some(by_lag),
        })
    }
}

/// `products[a d + b] = Σ_k queries[k d + a] · conj(keys[k d + b])`.
fn correlate(queries: &[Spectrum], keys: &[Spectrum], d: usize, products: &mut [Spectrum]) {
    let length = products[0].len();
    crate::InstructionSet::default().vectorize(
        #[inline(always)]
        || {
            for piece in (0..length)
                .step_by(PIECE)
                .map(|start| start..length.min(start + PIECE))
            {
                for (pair, product) in products.iter_mut().enumerate() {
                    let product = &mut product[piece.clone()];
                    product.fill(Complex::default());
                    for (queries, keys) in queries.chunks_exact(d).zip(keys.chunks_exact(d)) {
                        for ((product, query), key) in product
                            .iter_mut()
                            .zip(&queries[pair / d][piece.clone()])
                            .zip(&keys[pair % d][piece.clone()])
                        {
                            *product += query * key.conj();
                        }
                    }
                }
            }
        },
    );
}
