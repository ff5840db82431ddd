//! Writing results. A file appears whole or not at all.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use npyz::WriterBuilder;
use rope_grad::Real;
use rope_grad::ndarray::{ArrayViewD, CowArray, IxDyn};
use safetensors::Dtype;
use safetensors::tensor::TensorView;
use tempfile::TempPath;
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipWriter};

use crate::output::Summary;

/// The file that `path` stands for, and a temporary one beside it. That is closed, because Windows
/// cannot rename a file onto an open one.
fn temporary(path: &Path) -> Result<(PathBuf, TempPath)> {
    let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
    ensure!(!path.exists() || path.is_file(), "it is not a regular file");
    let folder = path
        .parent()
        .filter(|folder| folder.is_dir())
        .context("its folder does not exist")?;
    let file = tempfile::Builder::new()
        .prefix(".rope-grad-")
        .make_in(folder, |name| File::create_new(name))?;
    Ok((path, file.into_temp_path()))
}

/// Lets `fill` write or replace a temporary file, which then takes the place of `path`.
pub fn write_atomically(path: &Path, fill: impl FnOnce(&Path) -> Result<()>) -> Result<()> {
    let write = || {
        let (path, file) = temporary(path)?;
        let permissions = path.metadata().or_else(|_| file.metadata())?.permissions();
        fill(&file)?;
        File::options().write(true).open(&file)?.sync_all()?;
        std::fs::set_permissions(&file, permissions)?;
        file.persist(path)?;
        anyhow::Ok(())
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

/// Where tensors will go. Making one checks, before any work, that they can.
pub struct Destination {
    path: PathBuf,
    archive: bool,
}

type Contiguous<'a, T> = (&'static str, CowArray<'a, T, IxDyn>);

impl Destination {
    pub fn new(path: &Path) -> Result<Self> {
        let archive = match path
            .extension()
            .map(|extension| extension.to_ascii_lowercase())
        {
            Some(extension) if extension == "npz" => true,
            Some(extension) if extension == "safetensors" => false,
            _ => bail!(
                "the output {} must end in .safetensors or .npz",
                path.display()
            ),
        };
        temporary(path).with_context(|| format!("cannot write {}", path.display()))?;
        Ok(Self {
            path: path.to_owned(),
            archive,
        })
    }

    pub fn write<T: Real>(
        &self,
        tensors: Vec<(&'static str, ArrayViewD<'_, T>)>,
        summary: &mut Summary,
    ) -> Result<()> {
        let tensors: Vec<Contiguous<'_, T>> = tensors
            .iter()
            .map(|(name, tensor)| (*name, tensor.as_standard_layout()))
            .collect();
        write_atomically(&self.path, |file| {
            if self.archive {
                write_npz(&tensors, file)
            } else {
                write_safetensors(&tensors, file)
            }
        })?;
        let names: Vec<_> = tensors.iter().map(|(name, _)| *name).collect();
        summary.row(
            "wrote",
            format!("{}: {}", self.path.display(), names.join(", ")),
        );
        Ok(())
    }
}

fn bytes<'t, T: Real>(tensor: &'t CowArray<'_, T, IxDyn>) -> &'t [u8] {
    const {
        assert!(
            cfg!(target_endian = "little"),
            "tensors are written as they lie in memory"
        )
    };
    bytemuck::cast_slice(tensor.as_slice().expect("the tensor was made contiguous"))
}

fn write_safetensors<T: Real>(tensors: &[Contiguous<'_, T>], path: &Path) -> Result<()> {
    let dtype = if size_of::<T>() == 4 {
        Dtype::F32
    } else {
        Dtype::F64
    };
    let views = tensors.iter().map(|(name, tensor)| {
        Ok((
            *name,
            TensorView::new(dtype, tensor.shape().to_vec(), bytes(tensor))?,
        ))
    });
    Ok(safetensors::serialize_to_file(
        views.collect::<Result<Vec<_>>>()?,
        None,
        path,
    )?)
}

fn write_npz<T: Real>(tensors: &[Contiguous<'_, T>], path: &Path) -> Result<()> {
    let mut archive = ZipWriter::new(BufWriter::new(File::create(path)?));
    for (name, tensor) in tensors {
        archive.start_file(
            format!("{name}.npy"),
            SimpleFileOptions::default()
                .compression_method(CompressionMethod::Stored)
                .large_file(true),
        )?;
        let shape: Vec<u64> = tensor.shape().iter().map(|&length| length as u64).collect();
        let mut buffered = BufWriter::new(&mut archive);
        if size_of::<T>() == 4 {
            write_npy::<f32>(&shape, bytes(tensor), &mut buffered)?
        } else {
            write_npy::<f64>(&shape, bytes(tensor), &mut buffered)?
        }
        buffered.flush()?;
    }
    Ok(archive.finish()?.flush()?)
}

fn write_npy<T: bytemuck::Pod + npyz::AutoSerialize>(
    shape: &[u64],
    bytes: &[u8],
    out: impl Write,
) -> Result<()> {
    let mut writer = npyz::WriteOptions::<T>::new()
        .default_dtype()
        .shape(shape)
        .writer(out)
        .begin_nd()?;
    writer.extend(
        bytes
            .chunks_exact(size_of::<T>())
            .map(bytemuck::pod_read_unaligned),
    )?;
    Ok(writer.finish()?)
}
