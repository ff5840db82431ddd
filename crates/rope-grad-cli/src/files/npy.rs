//! A `.npy` file, versions 1 to 3.

use std::io::Read;

use anyhow::{Context, Result, ensure};

use super::PICKLE_ADVICE;
use super::npy_header::Header;
use super::stored::Stored;

pub(super) const MAGIC: &[u8] = b"\x93NUMPY";
/// NumPy's own limit.
const MAX_HEADER: usize = 10_000;

/// Reads the header from `reader`, which holds `length` bytes in all.
pub(super) fn open<'a>(mut reader: impl Read + 'a, length: u64) -> Result<Stored<'a>> {
    let mut bytes = vec![0; 12];
    ensure!(length >= 12, "it is too short to be an .npy file");
    reader
        .read_exact(&mut bytes)
        .context("the data is truncated or damaged")?;
    ensure!(!matches!(bytes[..], [0x80, 2..=5, ..]), PICKLE_ADVICE);
    ensure!(bytes.starts_with(MAGIC), "it is not an .npy file");
    ensure!(
        matches!(bytes[6..8], [1..=3, 0]),
        "its .npy header has version {}.{}; 1.0 to 3.0 are read",
        bytes[6],
        bytes[7]
    );
    let (start, stated) = if bytes[6] == 1 {
        (10, [bytes[8], bytes[9], 0, 0])
    } else {
        (12, [bytes[8], bytes[9], bytes[10], bytes[11]])
    };
    let stated = u32::from_le_bytes(stated) as usize;
    ensure!(
        (2..=MAX_HEADER).contains(&stated),
        "its .npy header claims {stated} bytes; the limit is {MAX_HEADER}"
    );
    bytes.resize(start + stated, 0);
    reader
        .read_exact(&mut bytes[12..])
        .context("its .npy header is truncated")?;
    let header = Header::parse(&String::from_utf8_lossy(&bytes[start..]))?;
    Ok(Stored {
        kind: header.kind,
        shape: header.shape,
        big_endian: header.big_endian,
        fortran_order: header.fortran_order,
        available: length.saturating_sub(bytes.len() as u64),
        compressed: false,
        reader: Box::new(reader),
    })
}
