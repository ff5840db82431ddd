//! The header of a `.npy` file, versions 1 to 3.

use std::io::Read;

use anyhow::{Context, Result, bail, ensure};
use npyz::{DType, Endianness, NpyHeader, Order, TypeChar};

use super::PICKLE_ADVICE;
use super::stored::{Kind, Stored};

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
    // The parser believes the stated length, and recurses on brackets, so both are limited first.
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
    ensure!(
        bytes[start..]
            .iter()
            .filter(|byte| b"([{".contains(byte))
            .count()
            <= 8,
        "it is not a plain array of numbers"
    );
    let header = NpyHeader::from_reader(&bytes[..]).context("its .npy header is malformed")?;

    ensure!(!header.uses_pickled_array(), PICKLE_ADVICE);
    let DType::Plain(element) = header.dtype() else {
        bail!("it is a structured array, not a plain array of numbers")
    };
    let kind = match (element.type_char(), element.size_field() as usize) {
        (TypeChar::Float, 2) => Kind::F16,
        (TypeChar::Float, 4) => Kind::F32,
        (TypeChar::Float, 8) => Kind::F64,
        // NumPy has no name for bfloat16, and saves it as two raw bytes.
        (TypeChar::RawData, 2) => Kind::Bf16,
        (TypeChar::Bool, 1) => Kind::Bool,
        (TypeChar::Int, bytes @ (1 | 2 | 4 | 8)) => Kind::Signed(bytes),
        (TypeChar::Uint, bytes @ (1 | 2 | 4 | 8)) => Kind::Unsigned(bytes),
        _ => bail!("its type {element} is not supported; use f16, bf16, f32 or f64"),
    };
    Ok(Stored {
        kind,
        shape: header
            .shape()
            .iter()
            .map(|&length| usize::try_from(length).unwrap_or(usize::MAX))
            .collect(),
        big_endian: element.endianness() == Endianness::Big,
        fortran_order: header.order() == Order::Fortran,
        available: length.saturating_sub(bytes.len() as u64),
        compressed: false,
        reader: Box::new(reader),
    })
}
