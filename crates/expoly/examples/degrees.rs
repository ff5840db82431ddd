//! Prints the least degree, and its proved error, for some ranges and tolerances.

fn main() -> Result<(), expoly::Error> {
    for range in [0.25, 0.5, 1.0, 2.0, 4.0, 8.0] {
        print!("R = {range:<5}");
        for tolerance in [1e-2, 1e-3, 1e-4, 1e-6] {
            let p = expoly::ExpPolynomial::new(range, tolerance)?;
            print!("  degree {:>2} ({:.1e})", p.degree(), p.error_bound());
        }
        println!();
    }
    Ok(())
}
