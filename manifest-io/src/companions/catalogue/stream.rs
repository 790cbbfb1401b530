//! Writes and reads a catalogue, one line at a time.

use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};

use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;
use serde::{Deserialize, Serialize};

use super::lines::{CatalogueHeader, CatalogueLine, FileLine, NodeLine, ShippedLine};
use super::text::{HeaderText, LineText};

/// Enough for the ranges of the most scattered page blob, and of those that it follows.
const MAX_LINE_LENGTH: u64 = 64 << 20;

/// The same lines always give the same bytes. Nodes come first, then files, then shipped lines.
#[derive(Debug)]
pub struct CatalogueWriter<W: Write> {
    output: BufWriter<GzEncoder<W>>,
}

impl<W: Write> CatalogueWriter<W> {
    pub fn new(output: W, header: &CatalogueHeader) -> io::Result<Self> {
        let packed = GzEncoder::new(output, Compression::fast());
        let mut writer = Self { output: BufWriter::with_capacity(1 << 16, packed) };
        writer.write(&HeaderText::of(header))?;
        Ok(writer)
    }

    pub fn node(&mut self, line: &NodeLine) -> io::Result<()> {
        self.write(&LineText::of_node(line))
    }

    pub fn file(&mut self, line: &FileLine) -> io::Result<()> {
        self.write(&LineText::of_file(line))
    }

    pub fn shipped(&mut self, line: &ShippedLine) -> io::Result<()> {
        self.write(&LineText::of_shipped(line))
    }

    pub fn finish(self) -> io::Result<W> {
        self.output.into_inner()?.finish()
    }

    fn write(&mut self, line: &impl Serialize) -> io::Result<()> {
        serde_json::to_writer(&mut self.output, line)?;
        self.output.write_all(b"\n")
    }
}

/// An error of the kind `InvalidData` names the line and what is wrong with it.
#[derive(Debug)]
pub struct CatalogueReader<R> {
    input: BufReader<GzDecoder<R>>,
    text: Vec<u8>,
    number: u64,
}

impl<R: Read> CatalogueReader<R> {
    pub fn new(input: R) -> io::Result<(CatalogueHeader, Self)> {
        let input = BufReader::with_capacity(1 << 16, GzDecoder::new(input));
        let mut reader = Self { input, text: Vec::new(), number: 0 };
        if !reader.advance()? {
            return Err(reader.invalid("it is missing"));
        }
        let header = reader.parse::<HeaderText>()?.into_header();
        Ok((header.map_err(|why| reader.invalid(&why))?, reader))
    }

    /// Passes over the rest, and fails if gzip's own check does.
    pub fn check_rest(mut self) -> io::Result<()> {
        io::copy(&mut self.input, &mut io::sink()).map(drop)
    }

    fn next_line(&mut self) -> io::Result<Option<CatalogueLine>> {
        while self.advance()? {
            let line = self.parse::<LineText<'_>>()?.into_line();
            if let Some(line) = line.map_err(|why| self.invalid(&why))? {
                return Ok(Some(line));
            }
        }
        Ok(None)
    }

    /// Returns whether there is a further line.
    fn advance(&mut self) -> io::Result<bool> {
        self.text.clear();
        self.number += 1;
        if self.input.by_ref().take(MAX_LINE_LENGTH).read_until(b'\n', &mut self.text)? == 0 {
            return Ok(false);
        }
        if !self.text.ends_with(b"\n") {
            return Err(self.invalid("it is cut short, or over 64 MiB"));
        }
        Ok(true)
    }

    fn parse<'a, T: Deserialize<'a>>(&'a self) -> io::Result<T> {
        let text = str::from_utf8(&self.text).map_err(|error| self.invalid(&error.to_string()))?;
        serde_json::from_str(text).map_err(|error| self.invalid(&error.to_string()))
    }

    fn invalid(&self, why: &str) -> io::Error {
        io::Error::new(io::ErrorKind::InvalidData, format!("line {}: {why}", self.number))
    }
}

impl<R: Read> Iterator for CatalogueReader<R> {
    type Item = io::Result<CatalogueLine>;

    fn next(&mut self) -> Option<Self::Item> {
        self.next_line().transpose()
    }
}
