//! Adds an echo to a long signal, then finds the echo's delay by cross-correlation.

use toeplitz_fft::{Correlation, Toeplitz};

fn main() -> Result<(), toeplitz_fft::Error> {
    let length = 1 << 18;
    let chirp: Vec<f64> = (0..length)
        .map(|i| (1e-5 * (i as f64).powi(2)).sin())
        .collect();
    let mut filter = vec![0.0; length];
    (filter[0], filter[12_345]) = (1.0, 0.5);

    let room = Toeplitz::lower_triangular(&filter)?;
    let heard = room.apply(&chirp)?;
    println!(
        "each sample is within {:.1e} of the exact product",
        room.error_bound(&chirp)
    );

    let lags = Correlation::new(length, length)?.apply(&heard, &chirp)?;
    let strength = |delay: &usize| lags[length - 1 + delay];
    if let Some(delay) = (100..length).max_by(|a, b| strength(a).total_cmp(&strength(b))) {
        println!("the echo comes {delay} samples late");
    }
    Ok(())
}
