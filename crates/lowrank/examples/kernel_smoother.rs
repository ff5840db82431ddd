//! Averages values over 200,000 points with the kernel `(1 + <x, y>)⁸`, without its 4e10 entries.

use lowrank::Monomials;
use lowrank::faer::Mat;

fn main() -> Result<(), lowrank::Error> {
    let count = 200_000;
    let angle = |i: usize| std::f64::consts::TAU * i as f64 / count as f64;
    let circle = Mat::from_fn(count, 2, |i, c| {
        if c == 0 {
            angle(i).cos()
        } else {
            angle(i).sin()
        }
    });
    let noisy = Mat::from_fn(count, 1, |i, _| angle(i).cos() + (999.0 * angle(i)).cos());

    let binomials = [1.0, 8.0, 28.0, 56.0, 70.0, 56.0, 28.0, 8.0, 1.0];
    let kernel = Monomials::new(2, 8)?.kernel(&binomials, circle.as_ref(), circle.as_ref())?;
    let inverse_sums: Vec<f64> = kernel.row_sums().iter().map(|sum| sum.recip()).collect();
    let smoother = kernel.scale_rows(&inverse_sums)?.recompress(1e-10)?;
    let smooth = smoother.multiply(noisy.as_ref())?;

    println!("rank {} became {}", kernel.rank(), smoother.rank());
    println!(
        "the first value went from {:.4} to {:.4}",
        noisy[(0, 0)],
        smooth[(0, 0)]
    );
    Ok(())
}
