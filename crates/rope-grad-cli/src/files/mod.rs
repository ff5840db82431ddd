//! Tensor files. Every header is checked against the size of its file before anything is allocated.

mod container;
mod npy;
mod npy_header;
mod source;
mod stored;
mod write;

use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, ensure};

pub use source::Source;
pub use stored::Kind;
pub use write::{Destination, write_atomically};

const PICKLE_ADVICE: &str = "pickled data is never loaded, because it can run code; save plain arrays with numpy.savez(path, q=q, ...) or safetensors.torch.save_file";

/// Reads a text file of at most 16 MiB.
pub fn read_small(path: &Path) -> Result<Vec<u8>> {
    let (mut bytes, limit) = (Vec::new(), 16 << 20);
    std::fs::File::open(path)
        .and_then(|file| file.take(limit + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(
        bytes.len() as u64 <= limit,
        "{} is longer than the limit of 16 MiB",
        path.display()
    );
    Ok(bytes)
}
