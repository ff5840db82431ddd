//! Polynomials and their expansions, kept from call to call. A hit and a miss give the same bits.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::{Arc, Mutex, PoisonError};

use arc_swap::ArcSwapOption;
use expoly::ExpPolynomial;
use rope_kernels::Expansion;

use super::Approximation;
use crate::Error;

/// Forgets everything when the sizes of its entries pass its capacity.
///
/// A miss replaces the whole map. There is no lock, as a child forked while another thread held one
/// would wait for it forever.
struct Cache<K, V> {
    capacity: usize,
    contents: ArcSwapOption<Contents<K, V>>,
}

struct Contents<K, V> {
    size: usize,
    entries: BTreeMap<K, V>,
}

impl<K: Ord + Clone, V: Clone> Cache<K, V> {
    const fn new(capacity: usize) -> Self {
        Self {
            capacity,
            contents: ArcSwapOption::const_empty(),
        }
    }

    /// A failure is not kept: memory may be there next time.
    fn get<E>(&self, key: K, size: usize, make: impl FnOnce() -> Result<V, E>) -> Result<V, E> {
        if let Some(contents) = &*self.contents.load()
            && let Some(found) = contents.entries.get(&key)
        {
            return Ok(found.clone());
        }
        let value = make()?;
        if size <= self.capacity {
            self.contents.rcu(|old| {
                let kept = old.as_ref().filter(|old| old.size + size <= self.capacity);
                let mut entries = kept.map_or_else(BTreeMap::new, |kept| kept.entries.clone());
                entries.insert(key.clone(), value.clone());
                let size = kept.map_or(0, |kept| kept.size) + size;
                Some(Arc::new(Contents { size, entries }))
            });
        }
        Ok(value)
    }
}

pub(super) fn polynomial(range: f64, tolerance: f64) -> Option<Arc<ExpPolynomial>> {
    static CACHE: Cache<[u64; 2], Option<Arc<ExpPolynomial>>> = Cache::new(4096);
    let Ok(found) = CACHE.get::<Infallible>([range, tolerance].map(f64::to_bits), 1, || {
        Ok(ExpPolynomial::new(range, tolerance).ok().map(Arc::new))
    });
    found
}

/// The coefficients, the widths, any radii, and whether the diagonal is in `f32`.
type Key = (Vec<u64>, [usize; 2], Option<[u64; 2]>, bool);

/// The expansions of one call. Its heads share them, even those too large to be kept. They are built
/// one at a time, as each counts on the room that it found at its start.
#[derive(Default)]
pub(crate) struct Expansions(Mutex<BTreeMap<Key, Arc<Expansion>>>);

impl Expansions {
    /// `radii` are those of queries and keys, if they lie on spheres.
    pub(super) fn get(
        &self,
        approximation: &Approximation,
        widths: [usize; 2],
        radii: Option<[f64; 2]>,
    ) -> Result<Arc<Expansion>, Error> {
        static CACHE: Cache<Key, Arc<Expansion>> = Cache::new(1 << 20);
        let Approximation {
            polynomial,
            has_single_diagonal,
            ..
        } = approximation;
        let coefficients = polynomial.coefficients();
        let key = (
            coefficients.iter().map(|c| c.to_bits()).collect(),
            widths,
            radii.map(|radii| radii.map(f64::to_bits)),
            *has_single_diagonal,
        );
        let mut own = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(found) = own.get(&key) {
            return Ok(Arc::clone(found));
        }
        let [width, _] = widths;
        let size = 64.0 + lowrank::Monomials::count(width, polynomial.degree() + 1);
        let expansion = CACHE.get(key.clone(), size as usize, || {
            let expansion = match radii {
                Some(radii) => Expansion::on_spheres(widths, coefficients, radii),
                None => Expansion::new(widths, coefficients),
            };
            let expansion = expansion.map_err(Error::from_kernel)?;
            Ok::<_, Error>(Arc::new(
                expansion.with_single_diagonal(*has_single_diagonal),
            ))
        })?;
        own.insert(key, Arc::clone(&expansion));
        Ok(expansion)
    }
}
