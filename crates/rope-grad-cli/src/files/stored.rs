//! One tensor as a file holds it, and its decoding.

use std::io::Read;

use anyhow::{Context, Result, anyhow, ensure};
use half::{bf16, f16};
use rope_grad::ndarray::{ArrayD, IxDyn, ShapeBuilder};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    F16,
    Bf16,
    F32,
    F64,
    Bool,
    /// With its size in bytes: 1, 2, 4 or 8.
    Signed(usize),
    Unsigned(usize),
}

impl Kind {
    fn bytes(self) -> usize {
        match self {
            Self::Bool => 1,
            Self::F16 | Self::Bf16 => 2,
            Self::F32 => 4,
            Self::F64 => 8,
            Self::Signed(bytes) | Self::Unsigned(bytes) => bytes,
        }
    }

    pub(super) fn is_float(self) -> bool {
        matches!(self, Self::F16 | Self::Bf16 | Self::F32 | Self::F64)
    }

    /// The machine epsilon of the half-precision types, otherwise 0.
    pub fn epsilon(self) -> f64 {
        match self {
            Self::F16 => f16::EPSILON.into(),
            Self::Bf16 => bf16::EPSILON.into(),
            _ => 0.0,
        }
    }

    /// The number with these bits. Integers are exact up to 2⁵³.
    #[inline]
    pub(super) fn value(self, bits: u64) -> f64 {
        match self {
            Self::F16 => f16::from_bits(bits as u16).into(),
            Self::Bf16 => bf16::from_bits(bits as u16).into(),
            Self::F32 => f32::from_bits(bits as u32).into(),
            Self::F64 => f64::from_bits(bits),
            Self::Bool => f64::from(bits != 0),
            Self::Unsigned(_) => bits as f64,
            Self::Signed(bytes) => {
                ((bits << (64 - 8 * bytes)).cast_signed() >> (64 - 8 * bytes)) as f64
            }
        }
    }
}

pub(super) struct Stored<'a> {
    pub kind: Kind,
    pub shape: Vec<usize>,
    pub big_endian: bool,
    pub fortran_order: bool,
    /// The bytes that the file holds for the entries, by its own account.
    pub available: u64,
    pub compressed: bool,
    /// Stands at the first entry.
    pub reader: Box<dyn Read + 'a>,
}

impl Stored<'_> {
    /// The bytes that the shape needs, if the file has them.
    pub(super) fn checked_bytes(&self) -> Result<u64> {
        let (shape, available) = (&self.shape, self.available);
        let needed = shape
            .iter()
            .map(|&length| length as u64)
            .fold(self.kind.bytes() as u64, u64::saturating_mul);
        ensure!(
            needed <= available,
            "its header claims the shape {shape:?}, but only {available} bytes follow; the file is truncated or damaged"
        );
        Ok(needed)
    }

    pub(super) fn decode<T>(self, convert: impl Fn(f64) -> T) -> Result<ArrayD<T>> {
        let kind = self.kind;
        self.decode_bits(|bits| convert(kind.value(bits)))
    }

    pub(super) fn decode_bits<T>(mut self, decoded: impl Fn(u64) -> T) -> Result<ArrayD<T>> {
        let mut remaining = self.checked_bytes()? as usize;
        let mut entries = Vec::new();
        let mut piece = vec![0; 1 << 16];
        entries
            .try_reserve_exact(remaining / self.kind.bytes())
            .map_err(|_| anyhow!("there is not enough memory for the shape {:?}", self.shape))?;
        while remaining > 0 {
            let piece = &mut piece[..remaining.min(1 << 16)];
            self.reader
                .read_exact(piece)
                .context("the data is truncated or damaged")?;
            if self.big_endian {
                piece
                    .chunks_exact_mut(self.kind.bytes())
                    .for_each(<[u8]>::reverse);
            }
            match self.kind.bytes() {
                1 => entries.extend(piece.iter().map(|&byte| decoded(byte.into()))),
                2 => entries.extend(
                    piece
                        .as_chunks()
                        .0
                        .iter()
                        .map(|&bytes| decoded(u16::from_le_bytes(bytes).into())),
                ),
                4 => entries.extend(
                    piece
                        .as_chunks()
                        .0
                        .iter()
                        .map(|&bytes| decoded(u32::from_le_bytes(bytes).into())),
                ),
                _ => entries.extend(
                    piece
                        .as_chunks()
                        .0
                        .iter()
                        .map(|&bytes| decoded(u64::from_le_bytes(bytes))),
                ),
            }
            remaining -= piece.len();
        }
        // An archive checks its checksum at the end of an entry.
        let surplus = self
            .reader
            .read(&mut piece)
            .context("the data is damaged")?;
        ensure!(
            surplus == 0,
            "more data follows than the shape {:?} accounts for",
            self.shape
        );
        ArrayD::from_shape_vec(IxDyn(&self.shape).set_f(self.fortran_order), entries)
            .map_err(|_| anyhow!("the shape {:?} is too large", self.shape))
    }
}
