//! The closed forms of [`crate::chains`], against counts along the blocks of real bases.

use lowrank::Monomials;

use super::basis::Basis;
use crate::chains;

fn bases(kept_degrees: usize) -> impl Iterator<Item = (usize, usize, Basis)> {
    let sizes = (1..=9).flat_map(|width| (1..=9).map(move |top| (width, top)));
    sizes.map(move |(width, top)| {
        let monomials = Monomials::new(width, top + 1).unwrap();
        (
            width,
            top,
            Basis::new(&monomials, [width, 1], &vec![1.0; top + 1], kept_degrees).unwrap(),
        )
    })
}

/// The longest chain of `read.rs` for each degree. It takes blocks and inner rows from the last.
fn reading(basis: &Basis) -> Vec<usize> {
    let mut longest = vec![0; basis.degrees];
    let mut outer_rows = 0;
    for block in &basis.blocks {
        outer_rows += block.outer.len();
        for (place, inner) in block.inner.clone().enumerate() {
            let degree = basis.table.factors([inner, block.outer.start]).count();
            longest[degree] = longest[degree].max(place + 1 + outer_rows);
        }
    }
    longest
}

/// The same for `pull_back.rs`, found by going through its additions from the last.
fn pulling_back(basis: &Basis) -> Vec<usize> {
    // How often a term that is added to each adjoint now is rounded until it reaches a channel.
    let mut depth = vec![0; basis.table.len()];
    for run in &basis.table.runs {
        for (place, parent) in run.parents.clone().enumerate().rev() {
            let targets = [parent, run.factor];
            targets.iter().for_each(|&row| depth[row] += 1);
            let to_channels = targets.into_iter().filter(|&row| row > 0);
            depth[run.first + place] = to_channels.map(|row| depth[row]).max().unwrap_or(0);
        }
    }
    let mut longest = vec![0; basis.degrees];
    for block in &basis.blocks {
        for pair in (block.inner.clone().rev())
            .flat_map(|inner| block.outer.clone().rev().map(move |outer| [inner, outer]))
        {
            let degree = basis.table.factors(pair).count();
            for row in pair {
                depth[row] += 1;
                // The adjoint of the constant goes nowhere.
                if basis.table.factors([row, row]).count() > 0 {
                    longest[degree] = longest[degree].max(depth[row]);
                }
            }
        }
    }
    longest
}

#[test]
fn no_chain_is_longer_than_its_count() {
    for (width, top, basis) in bases(usize::MAX) {
        for (k, (read, pulled)) in reading(&basis)
            .into_iter()
            .zip(pulling_back(&basis))
            .enumerate()
        {
            let counted = chains::reading(width, top, k);
            // One channel has an empty half, which the count does not use.
            let most = 2 * (read + width) + if width == 1 { top } else { 0 };
            assert!(
                (read..=most).contains(&(counted as usize)),
                "{width} {top} {k}: {read} of {counted}"
            );
            assert!(
                pulled as f64 <= chains::pulling_back(width, top, k),
                "{width} {top} {k}: {pulled}"
            );
        }
    }
    for (width, top, basis) in bases(2) {
        assert!(
            reading(&basis)
                .iter()
                .all(|&read| read as f64 <= chains::reading_on_spheres(width, top))
        );
    }
    for (width, top, basis) in bases(4) {
        assert!(
            pulling_back(&basis)
                .iter()
                .all(|&pulled| pulled as f64 <= chains::pulling_back(width, top, top))
        );
    }
}
