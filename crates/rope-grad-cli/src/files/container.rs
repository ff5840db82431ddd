//! The three kinds of container, told apart by their content.

use std::fs::File;
use std::io::{BufReader, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use safetensors::Dtype;
use safetensors::tensor::Metadata;
use zip::{CompressionMethod, ZipArchive};

use super::stored::{Kind, Stored};
use super::{PICKLE_ADVICE, npy};

/// The safetensors format's own limit.
const MAX_HEADER: u64 = 100_000_000;
/// Deflate cannot shrink data further.
const MAX_DEFLATE_RATIO: u64 = 1032;

pub(super) enum Container {
    Safetensors {
        file: File,
        metadata: Metadata,
        start: u64,
    },
    Archive {
        archive: ZipArchive<BufReader<File>>,
        length: u64,
    },
    Folder(PathBuf),
}

/// A tensor's name, and the name of its entry in the container.
pub(super) type Listing = Vec<(String, String)>;

fn npy_entries(entries: impl IntoIterator<Item = String>) -> Listing {
    let named = |entry: String| {
        let (name, _) = entry
            .rsplit_once('.')
            .filter(|(_, extension)| extension.eq_ignore_ascii_case("npy"))?;
        Some((name.to_owned(), entry.clone()))
    };
    entries.into_iter().filter_map(named).collect()
}

impl Container {
    pub(super) fn open(path: &Path) -> Result<(Self, Listing)> {
        if path.is_dir() {
            let entries: Vec<_> = std::fs::read_dir(path)?.collect::<Result<_, _>>()?;
            return Ok((
                Self::Folder(path.to_owned()),
                npy_entries(
                    entries
                        .iter()
                        .filter_map(|entry| entry.file_name().into_string().ok()),
                ),
            ));
        }
        let (mut file, mut start) = (File::open(path)?, Vec::new());
        ensure!(
            file.metadata()?.is_file(),
            "it is neither a file nor a folder"
        );
        let length = file.metadata()?.len();
        (&mut file).take(9).read_to_end(&mut start)?;
        match start[..] {
            [.., b'{'] if start.len() == 9 && start[4..8] == [0; 4] => {
                Self::safetensors(file, length)
            }
            [b'P', b'K', ..] => {
                let archive = ZipArchive::new(BufReader::new(file))
                    .context("the archive is truncated or damaged")?;
                let entries: Vec<String> = archive.file_names().flatten().map(Into::into).collect();
                // `torch.save` writes a zip archive too.
                let pickled = entries.iter().any(|entry| entry.ends_with(".pkl"));
                let listing = npy_entries(entries);
                ensure!(!(pickled && listing.is_empty()), PICKLE_ADVICE);
                Ok((Self::Archive { archive, length }, listing))
            }
            [0x80, 2..=5, ..] => bail!(PICKLE_ADVICE),
            _ if start.starts_with(npy::MAGIC) => bail!(
                "one .npy file holds one tensor; name the folder that holds them all, or use numpy.savez"
            ),
            _ if start.starts_with(b"version h") => {
                bail!("it is a Git LFS pointer; fetch the file itself with `git lfs pull`")
            }
            [] => bail!("it is empty"),
            _ => bail!("it is neither a .safetensors nor an .npz file, or its header is damaged"),
        }
    }

    fn safetensors(mut file: File, length: u64) -> Result<(Self, Listing)> {
        let mut stated = [0; 8];
        file.rewind()?;
        file.read_exact(&mut stated)?;
        let stated = u64::from_le_bytes(stated);
        ensure!(
            stated <= MAX_HEADER.min(length - 8),
            "its header claims {stated} bytes, and the file has {length}; it is truncated or damaged"
        );
        let metadata: Metadata = serde_json::from_reader(BufReader::new((&mut file).take(stated)))
            .context("its header is malformed")?;
        let (start, claimed) = (8 + stated, metadata.data_len() as u64);
        ensure!(
            claimed <= length - start,
            "its header claims {claimed} bytes of tensors, but {} follow; the file is truncated",
            length - start
        );
        let listing = metadata
            .offset_keys()
            .into_iter()
            .map(|name| (name.clone(), name))
            .collect();
        Ok((
            Self::Safetensors {
                file,
                metadata,
                start,
            },
            listing,
        ))
    }

    pub(super) fn stored(&mut self, entry: &str) -> Result<Stored<'_>> {
        match self {
            Self::Folder(folder) => {
                let file = File::open(folder.join(entry))?;
                npy::open(BufReader::new(file.try_clone()?), file.metadata()?.len())
            }
            Self::Archive { archive, length } => {
                let file = archive.by_name(entry)?;
                let (size, method) = (file.size(), file.compression());
                let ratio = match method {
                    CompressionMethod::Stored => 1,
                    CompressionMethod::Deflated => MAX_DEFLATE_RATIO,
                    // These have no useful limit, so only the one on inflating holds.
                    CompressionMethod::Bzip2 | CompressionMethod::Lzma => u64::MAX,
                    _ => bail!(
                        "its compression, {method}, is not supported; use deflate, bzip2, lzma or none"
                    ),
                };
                let possible = file.compressed_size().min(*length).saturating_mul(ratio);
                ensure!(
                    size <= possible,
                    "the archive claims {size} bytes for it, more than it can hold"
                );
                Ok(Stored {
                    compressed: method != CompressionMethod::Stored,
                    ..npy::open(file, size)?
                })
            }
            Self::Safetensors {
                file,
                metadata,
                start,
            } => {
                let info = metadata.info(entry).context("it has no header")?;
                let available = (info.data_offsets.1 - info.data_offsets.0) as u64;
                file.seek(SeekFrom::Start(*start + info.data_offsets.0 as u64))?;
                let kind = match info.dtype {
                    Dtype::F16 => Kind::F16,
                    Dtype::BF16 => Kind::Bf16,
                    Dtype::F32 => Kind::F32,
                    Dtype::F64 => Kind::F64,
                    Dtype::BOOL => Kind::Bool,
                    Dtype::I8 | Dtype::I16 | Dtype::I32 | Dtype::I64 => {
                        Kind::Signed(info.dtype.bitsize() / 8)
                    }
                    Dtype::U8 | Dtype::U16 | Dtype::U32 | Dtype::U64 => {
                        Kind::Unsigned(info.dtype.bitsize() / 8)
                    }
                    other => bail!("its type {other} is not supported; use f16, bf16, f32 or f64"),
                };
                Ok(Stored {
                    kind,
                    shape: info.shape.clone(),
                    big_endian: false,
                    fortran_order: false,
                    available,
                    compressed: false,
                    reader: Box::new(file.take(available)),
                })
            }
        }
    }
}
