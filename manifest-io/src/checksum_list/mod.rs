//! Lists of whole-file hashes in text form. The first line that is no comment tells the format.

mod certutil;
mod fields;
mod hashdeep;
mod pgp;
mod powershell;
mod sfv;
mod sums;

use std::fmt;
use std::io::Read;

use manifest_core::{Code, Problem};

use self::fields::Fields;
use crate::file_hash::HashKind;
use crate::lines::{Line, Lines};

/// One file of a list.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ListedChecksum {
    /// Its line, counted from 1.
    pub line: u64,
    /// Its path, without the escapes of `md5sum`. Those of BagIt are left in.
    pub path: String,
    /// The hash function.
    pub kind: HashKind,
    /// Set if only the hash's length speaks for that function, which others share.
    pub is_guess: bool,
    /// The file's hash.
    pub hash: Vec<u8>,
}

/// Reads a list of `md5sum` or its kin, BSD's tools, `xxhsum`, TeraCopy, hashdeep, `certutil` or
/// `Get-FileHash`, or an SFV file. It may be signed with PGP. A line may have 64 KiB.
///
/// ```
/// let list = "MD5 (a.txt) = d41d8cd98f00b204e9800998ecf8427e\n";
/// let first = manifest_io::read_checksum_list(list.as_bytes())?.next().unwrap()?;
/// assert_eq!((first.path.as_str(), first.kind), ("a.txt", manifest_io::HashKind::Md5));
/// # Ok::<(), manifest_core::Problem>(())
/// ```
pub fn read_checksum_list<R: Read>(input: R) -> Result<ChecksumList<R>, Problem> {
    Ok(ChecksumList {
        lines: Lines::new(input, encoding_rs::UTF_8)?,
        armour: pgp::Armour::default(),
        format: None,
        label: None,
        named_kind: None,
        named_file: None,
    })
}

/// The files of a list, one by one.
pub struct ChecksumList<R> {
    lines: Lines<R>,
    armour: pgp::Armour,
    format: Option<Format>,
    /// The function that a comment names for all lines.
    label: Option<String>,
    /// What the list's own name says of its function, and of the file of a lone hash.
    named_kind: Option<HashKind>,
    named_file: Option<String>,
}

enum Format {
    Sums,
    Sfv,
    Hashdeep(hashdeep::Reader),
    Certutil(certutil::Reader),
    PowerShell(powershell::Reader),
}

impl<R: Read> ChecksumList<R> {
    /// Gives the list's file name. Its last word may be the function, as in `B3SUMS` or `a.iso.md5`,
    /// and a hash without a path is that of the file whose name it extends.
    #[must_use]
    pub fn named(mut self, name: &str) -> Self {
        let mut stem = name;
        while let Some((rest, extension)) = stem.rsplit_once('.')
            && ["txt", "asc", "gpg"].contains(&&*extension.to_ascii_lowercase())
        {
            stem = rest;
        }
        let word = stem.rsplit(['.', '-', '_', ' ']).next().unwrap_or(stem).to_ascii_lowercase();
        self.named_kind = HashKind::of_label(word.trim_end_matches("sums").trim_end_matches("sum"));
        let file = stem.rsplit_once('.').or(name.rsplit_once('.'));
        self.named_file = file.map(|(file, _)| file.to_owned());
        self
    }

    /// Whether what has been read lies within a PGP signature, which is not checked.
    pub fn is_signed(&self) -> bool {
        self.armour.is_signed()
    }

    fn take(&mut self, line: &Line) -> Result<Option<Fields>, Problem> {
        let Some(text) = self.armour.open(&line.text) else { return Ok(None) };
        let is_named_sfv = self.named_kind == Some(HashKind::Crc32);
        let is_comment = match &self.format {
            Some(Format::PowerShell(_)) => false,
            // A name may start with the other mark.
            Some(Format::Sfv) => text.starts_with(';'),
            None if is_named_sfv => text.starts_with(';'),
            _ => text.trim_start().starts_with(['#', ';']) || text.starts_with("sep="),
        };
        if is_comment {
            self.label = sums::teracopy_label(text).or(self.label.take());
            return Ok(None);
        }
        let format = self.format.get_or_insert_with(|| Format::of(text, is_named_sfv));
        match format {
            Format::Sums => sums::read(line.number, text).map(Some),
            Format::Sfv => sfv::read(line.number, text).map(Some),
            Format::Hashdeep(reader) => reader.take(line.number, text),
            Format::Certutil(reader) => reader.take(line.number, text),
            Format::PowerShell(reader) => reader.take(line.number, text),
        }
    }

    fn end(&mut self) -> Result<Option<Fields>, Problem> {
        self.armour.end()?;
        match self.format.take() {
            Some(Format::Certutil(reader)) => reader.end().map(|()| None),
            Some(Format::PowerShell(mut reader)) => reader.end(),
            _ => Ok(None),
        }
    }

    fn entry(&self, Fields { line, label, hash, path }: Fields) -> Result<ListedChecksum, Problem> {
        let problem = |code, message: String| Problem::new(code, message).at(line);
        let mut bytes = hex::decode(&hash).unwrap_or_default();
        let (digits, usual) = (hash.len(), HashKind::of_length(bytes.len()));
        let stated = match label.as_ref().or(self.label.as_ref()) {
            Some(label) => {
                if label.ends_with("_LE") {
                    bytes.reverse();
                }
                let unknown =
                    || problem(Code::Hash, format!("the function {label} is not supported"));
                Some(HashKind::of_label(label.trim_end_matches("_LE")).ok_or_else(unknown)?)
            }
            None => self.named_kind.filter(|kind| kind.length() == bytes.len()),
        };
        let kind = match (stated, usual) {
            (Some(kind), _) if kind.length() != bytes.len() => {
                return Err(problem(Code::Hash, format!("a hash of {digits} digits is no {kind}")));
            }
            (Some(kind), _) | (None, Some(kind)) => kind,
            (None, None) => {
                let message = format!("no supported function gives a hash of {digits} digits");
                return Err(problem(Code::Hash, message));
            }
        };
        let Some(path) = path.or_else(|| self.named_file.clone()) else {
            let message =
                "the hash names no file, so the list must be named after one, as a.iso.sha256 is";
            return Err(problem(Code::Missing, message.into()));
        };
        Ok(ListedChecksum { line, path, kind, is_guess: stated.is_none(), hash: bytes })
    }
}

impl Format {
    fn of(first_line: &str, is_named_sfv: bool) -> Self {
        if first_line.starts_with(hashdeep::MARK) {
            Self::Hashdeep(hashdeep::Reader::default())
        } else if certutil::heading(first_line).is_some() {
            Self::Certutil(certutil::Reader::default())
        } else if let Some(reader) = powershell::Reader::starting_with(first_line) {
            Self::PowerShell(reader)
        } else if sfv::read(0, first_line).is_ok() && (is_named_sfv || !sums::is_marked(first_line))
        {
            Self::Sfv
        } else {
            Self::Sums
        }
    }
}

impl<R: Read> Iterator for ChecksumList<R> {
    type Item = Result<ListedChecksum, Problem>;

    fn next(&mut self) -> Option<Self::Item> {
        let fields = loop {
            let Some(line) = self.lines.next() else { break self.end().transpose()? };
            let taken = line.and_then(|line| self.take(&line).map_err(|it| it.at(line.number)));
            if let Some(fields) = taken.transpose() {
                break fields;
            }
        };
        Some(fields.and_then(|fields| self.entry(fields)))
    }
}

impl<R> fmt::Debug for ChecksumList<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ChecksumList").finish_non_exhaustive()
    }
}
