//! The files that are measured on. They are made once, under `target/bench`.

use std::fs::{self, File};
use std::io::{BufWriter, Seek, SeekFrom, Write};
use std::ops::RangeInclusive;
use std::path::Path;

use anyhow::Result;

use super::Bench;

impl Bench<'_> {
    /// Makes the folder of this name if it is not there, and returns the name.
    pub fn workload(&self, name: &'static str) -> Result<&'static str> {
        let folder = self.sh.current_dir().join(name);
        if folder.exists() {
            return Ok(name);
        }
        let partial = self.sh.create_dir("out/partial")?;
        let random = &mut fastrand::Rng::with_seed(1);
        match name {
            "large" => {
                (0..4).try_for_each(|n| image(&partial.join(format!("{n}.bin")), 512, 1, random))?
            }
            "small" => files(&partial, 40_000, 200, 32 << 10, random)?,
            "small-10000" => files(&partial, 10_000, 200, 32 << 10, random)?,
            "small-2000" => files(&partial, 2000, 200, 32 << 10, random)?,
            "small-300" => files(&partial, 300, 200, 32 << 10, random)?,
            "blobs-3000" => shuffled(&partial, 3000, 4096..=4096, random)?,
            "one-blob" => image(&partial.join("0.bin"), 256, 1, random)?,
            "files-100000" => files(&partial, 100_000, 1000, 2 << 10, random)?,
            "files-1000000" => files(&partial, 1_000_000, 1000, 2 << 10, random)?,
            "disk-large" => shuffled(&partial, 4, 200 << 20..=200 << 20, random)?,
            "photos" => shuffled(&partial, 300, 1 << 20..=5 << 20, random)?,
            "documents" => shuffled(&partial, 3000, 50 << 10..=500 << 10, random)?,
            "disk-small" => shuffled(&partial, 10_000, 1 << 10..=32 << 10, random)?,
            "disk-small-2000" => shuffled(&partial, 2000, 1 << 10..=32 << 10, random)?,
            "dense" => image(&partial.join("disk.vhd"), 1024, 1, random)?,
            "sparse" => image(&partial.join("disk.vhd"), 1024, 1024, random)?,
            _ => anyhow::bail!("there is no workload {name}"),
        }
        fs::rename(partial, folder)?;
        self.shell("sync").map(|_| name)
    }
}

/// `count` files of 1 KiB to `longest` bytes.
pub fn files(
    root: &Path,
    count: usize,
    per_folder: usize,
    longest: usize,
    random: &mut fastrand::Rng,
) -> Result<()> {
    for number in 0..count {
        let folder = root.join(format!("{:04}", number / per_folder));
        if number % per_folder == 0 {
            fs::create_dir_all(&folder)?;
        }
        let mut data = vec![0; random.usize(1 << 10..=longest)];
        random.fill(&mut data);
        fs::write(folder.join(format!("file-{number:07}.jpg")), data)?;
    }
    Ok(())
}

/// Files in folders of 200, all with names that say nothing of the order in which they were made.
fn shuffled(
    root: &Path,
    count: usize,
    lengths: RangeInclusive<usize>,
    random: &mut fastrand::Rng,
) -> Result<()> {
    let mut folder = root.to_owned();
    for number in 0..count {
        if number % 200 == 0 {
            folder = root.join(format!("{:08x}", random.u32(..)));
            fs::create_dir(&folder)?;
        }
        let mut data = vec![0; random.usize(lengths.clone())];
        random.fill(&mut data);
        fs::write(folder.join(format!("{:016x}.jpg", random.u64(..))), data)?;
    }
    Ok(())
}

/// A file of random mebibytes, one in every `stride`.
fn image(path: &Path, mebibytes: u64, stride: u64, random: &mut fastrand::Rng) -> Result<()> {
    let (mut file, mut data) = (File::create(path)?, vec![0; 1 << 20]);
    for number in 0..mebibytes {
        random.fill(&mut data);
        file.seek(SeekFrom::Start((number * stride) << 20))?;
        file.write_all(&data)?;
    }
    Ok(file.set_len((mebibytes * stride) << 20)?)
}

/// A manifest of blobs that all hold the one byte `a`, from the file `a`.
pub fn manifest(folder: &Path, names: impl Iterator<Item = String>) -> Result<()> {
    fs::create_dir_all(folder)?;
    fs::write(folder.join("a"), "a")?;
    let mut out = BufWriter::new(File::create(folder.join("DriveManifest.xml"))?);
    writeln!(
        out,
        "<DriveManifest Version=\"2014-11-01\">\n  <Drive>\n    <DriveId>D</DriveId>\n    <BlobList>"
    )?;
    for name in names {
        writeln!(
            out,
            "      <Blob>\n        <BlobPath>{name}</BlobPath>\n        <FilePath>\\a</FilePath>\n        \
             <Length>1</Length>\n        <BlockList>\n          \
             <Block Offset=\"0\" Length=\"1\" Hash=\"0CC175B9C0F1B6A831C399E269772661\"/>\n        \
             </BlockList>\n      </Blob>"
        )?;
    }
    writeln!(out, "    </BlobList>\n  </Drive>\n</DriveManifest>")?;
    Ok(out.flush()?)
}
