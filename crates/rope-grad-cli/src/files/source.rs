//! Tensors by name. Those that nobody asks for are never read.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use rope_grad::Real;
use rope_grad::ndarray::ArrayD;

use super::container::{Container, Listing};
use super::stored::{Kind, Stored};

pub struct Source {
    path: PathBuf,
    container: Container,
    listing: Listing,
    inflate_limit: u64,
    /// The inflated size of each compressed entry that has been asked for.
    inflated: BTreeMap<String, u64>,
}

impl Source {
    pub fn open(path: &Path, inflate_limit: u64) -> Result<Self> {
        let (container, mut listing) =
            Container::open(path).with_context(|| format!("cannot read {}", path.display()))?;
        listing.sort();
        Ok(Self {
            path: path.to_owned(),
            container,
            listing,
            inflate_limit,
            inflated: BTreeMap::new(),
        })
    }

    /// The entry with exactly this name, or else the only one with it in another letter case.
    fn entry(&self, name: &str) -> Result<Option<String>> {
        let similar: Vec<_> = self
            .listing
            .iter()
            .filter(|(held, _)| held.eq_ignore_ascii_case(name))
            .collect();
        match (similar.iter().find(|(held, _)| held == name), &similar[..]) {
            (Some((_, entry)), _) | (None, [(_, entry)]) => Ok(Some(entry.clone())),
            (None, []) => Ok(None),
            (None, [first, second, ..]) => bail!(
                "{} holds both {} and {}; which is {name}?",
                self.path.display(),
                first.0,
                second.0
            ),
        }
    }

    pub fn holds(&self, name: &str) -> Result<bool> {
        Ok(self.entry(name)?.is_some())
    }

    fn with_stored<R>(
        &mut self,
        name: &str,
        work: impl FnOnce(Stored<'_>) -> Result<R>,
    ) -> Result<R> {
        let Some(entry) = self.entry(name)? else {
            let mut held: Vec<_> = self
                .listing
                .iter()
                .take(40)
                .map(|(held, _)| held.clone())
                .collect();
            held.extend(
                (self.listing.len() > 40).then(|| format!("and {} more", self.listing.len() - 40)),
            );
            bail!(
                "the tensor {name} is missing from {}, which holds {}",
                self.path.display(),
                if held.is_empty() {
                    "none".into()
                } else {
                    held.join(", ")
                }
            );
        };
        let checked = || {
            let stored = self.container.stored(&entry)?;
            let bytes = stored.checked_bytes()?;
            self.inflated
                .insert(entry.clone(), if stored.compressed { bytes } else { 0 });
            let total = self
                .inflated
                .values()
                .fold(0, |sum: u64, &bytes| sum.saturating_add(bytes));
            ensure!(
                total <= self.inflate_limit,
                "the archive would inflate to {} MiB, past the limit of {} MiB (see --inflate-limit)",
                total >> 20,
                self.inflate_limit >> 20
            );
            work(stored)
        };
        checked().with_context(|| format!("cannot read {entry} in {}", self.path.display()))
    }

    /// Checks the headers of the float tensors before any is read, and returns the kinds of those present.
    pub fn survey(&mut self, required: &[&str], optional: &[&str]) -> Result<Vec<Kind>> {
        let mut kinds = Vec::new();
        for name in required.iter().chain(optional) {
            if required.contains(name) || self.holds(name)? {
                kinds.push(self.with_stored(name, |stored| {
                    ensure!(
                        stored.kind.is_float(),
                        "it holds integers or booleans, but must be f16, bf16, f32 or f64"
                    );
                    Ok(stored.kind)
                })?);
            }
        }
        Ok(kinds)
    }

    pub fn holds_floats(&mut self, name: &str) -> Result<bool> {
        Ok(self.holds(name)? && self.with_stored(name, |stored| Ok(stored.kind.is_float()))?)
    }

    pub fn floats<T: Real>(&mut self, name: &str) -> Result<ArrayD<T>> {
        self.with_stored(name, |stored| stored.decode(T::narrow))
    }

    /// That of an optional tensor, from its header.
    pub fn shape(&mut self, name: &str) -> Result<Option<Vec<usize>>> {
        self.holds(name)?
            .then(|| self.with_stored(name, |stored| Ok(stored.shape)))
            .transpose()
    }

    fn optional_integers<T>(
        &mut self,
        name: &str,
        decode: impl FnOnce(Stored<'_>) -> Result<ArrayD<T>>,
    ) -> Result<Option<ArrayD<T>>> {
        let read = |stored: Stored<'_>| {
            ensure!(
                !stored.kind.is_float(),
                "it holds floats, but must hold integers or booleans"
            );
            decode(stored)
        };
        self.holds(name)?
            .then(|| self.with_stored(name, read))
            .transpose()
    }

    /// An optional tensor. Integers past 2⁵³ are rounded, and remain past every limit.
    pub fn integers(&mut self, name: &str) -> Result<Option<ArrayD<i64>>> {
        self.optional_integers(name, |stored| stored.decode(|value| value as i64))
    }

    /// An optional tensor of integers that are only compared, and so must stay distinct.
    pub fn labels(&mut self, name: &str) -> Result<Option<ArrayD<i64>>> {
        self.optional_integers(name, |stored| stored.decode_bits(u64::cast_signed))
    }

    /// An optional tensor of booleans, or of the integers 0 and 1.
    pub fn flags(&mut self, name: &str) -> Result<Option<ArrayD<bool>>> {
        let flags = self.optional_integers(name, |stored| stored.decode(|value| value as i8))?;
        ensure!(
            flags.iter().flatten().all(|flag| matches!(flag, 0 | 1)),
            "{name} must hold only true and false, or 1 and 0"
        );
        Ok(flags.map(|flags| flags.mapv(|flag| flag == 1)))
    }
}
