//! What `Get-FileHash` gives: as a table, through `Format-List`, or through `Export-Csv`.
//!
//! PowerShell 7.2 colours the headings even in a file.

use console::strip_ansi_codes;
use csv_core::ReadRecordResult;
use manifest_core::{Code, Problem};

use super::fields::{Fields, expected};
use crate::table::squeezed;

const NAMES: [&str; 3] = ["algorithm", "hash", "path"];
/// Excel may have added empty ones.
const MAX_COLUMNS: usize = 256;

pub(super) struct Reader {
    layout: Layout,
    /// The names of the cells, as far as they have come.
    names: Vec<String>,
}

enum Layout {
    Table,
    Csv(Box<csv_core::Reader>),
    /// It has the line on which the current file starts, and its cells so far.
    List(u64, Vec<String>),
}

impl Reader {
    pub fn starting_with(text: &str) -> Option<Self> {
        let text = &*strip_ansi_codes(text);
        let layout = match text.bytes().find(|byte| b",;\t:".contains(byte)) {
            Some(b':') => Layout::List(0, Vec::new()),
            Some(delimiter) => {
                Layout::Csv(Box::new(csv_core::ReaderBuilder::new().delimiter(delimiter).build()))
            }
            None => Layout::Table,
        };
        let mut reader = Self { layout, names: Vec::new() };
        let is_it = match reader.layout {
            Layout::List(..) => property(text).is_some(),
            _ => is_header(&reader.cells(text)),
        };
        is_it.then_some(reader)
    }

    pub fn take(&mut self, line: u64, text: &str) -> Result<Option<Fields>, Problem> {
        let text = &*strip_ansi_codes(text);
        if matches!(self.layout, Layout::List(..)) {
            return self.take_property(line, text);
        }
        let cells = self.cells(text);
        if is_header(&cells) {
            self.names = cells.iter().map(|cell| squeezed(cell)).collect();
            return Ok(None);
        }
        if text.starts_with("#TYPE") || cells.iter().all(|cell| cell.trim_matches('-').is_empty()) {
            return Ok(None);
        }
        self.fields(line, &cells).map(Some)
    }

    /// The last file of a `Format-List`.
    pub fn end(&mut self) -> Result<Option<Fields>, Problem> {
        let Layout::List(line, cells) = &mut self.layout else { return Ok(None) };
        let (line, cells) = (*line, std::mem::take(cells));
        let fields = self.fields(line, &cells);
        self.names.clear();
        fields.map(Some)
    }

    fn take_property(&mut self, line: u64, text: &str) -> Result<Option<Fields>, Problem> {
        let found = property(text);
        let is_next_file = found.as_ref().is_some_and(|(name, _)| self.names.contains(name));
        let last = if is_next_file { self.end()? } else { None };
        let Layout::List(first_line, cells) = &mut self.layout else { return Ok(None) };
        match (found, cells.last_mut()) {
            (Some((name, value)), before) => {
                if before.is_none() {
                    *first_line = line;
                }
                self.names.push(name);
                cells.push(value.to_owned());
            }
            // A long value goes on under its start.
            (None, Some(cell)) if text.starts_with(' ') && cell.len() < 64 << 10 => {
                *cell += text.trim_start()
            }
            _ => return Err(expected("`Algorithm`, `Hash` or `Path`, as Format-List prints them")),
        }
        Ok(last)
    }

    fn cells(&mut self, text: &str) -> Vec<String> {
        let mut cells = Vec::new();
        if let Layout::Csv(reader) = &mut self.layout {
            let (mut bytes, mut ends) = (vec![0; text.len() + 1], [0; MAX_COLUMNS]);
            reader.reset();
            let row = format!("{text}\n");
            if let (ReadRecordResult::Record, .., count) =
                reader.read_record(row.as_bytes(), &mut bytes, &mut ends)
            {
                let mut start = 0;
                for &end in &ends[..count] {
                    cells.push(String::from_utf8_lossy(&bytes[start..end]).trim().to_owned());
                    start = end;
                }
            }
            return cells;
        }
        // The path comes last, and may have spaces.
        let columns = if self.names.is_empty() { NAMES.len() } else { self.names.len() };
        let mut rest = text.trim();
        while cells.len() + 1 < columns
            && let Some((cell, after)) = rest.split_once(' ')
        {
            cells.push(cell.to_owned());
            rest = after.trim_start();
        }
        cells.push(rest.to_owned());
        cells
    }

    fn fields(&self, line: u64, cells: &[String]) -> Result<Fields, Problem> {
        let cell = |name| Some(cells.get(self.names.iter().position(|it| it == name)?)?.trim());
        let (Some(hash), Some(path)) = (cell("hash"), cell("path")) else {
            return Err(expected("a hash and a path, as Get-FileHash gives them").at(line));
        };
        let is_cut = |text: &str| text.ends_with("...") || text.ends_with('…');
        if is_cut(hash) || is_cut(path) {
            let message = "PowerShell has cut this row to fit its window; write the list with \
                           `Get-FileHash | Export-Csv`";
            return Err(Problem::new(Code::Truncated, message).at(line));
        }
        Ok(Fields::new(line, cell("algorithm"), hash, path))
    }
}

fn is_header(cells: &[String]) -> bool {
    ["hash", "path"].iter().all(|name| cells.iter().any(|cell| cell.eq_ignore_ascii_case(name)))
}

fn property(text: &str) -> Option<(String, &str)> {
    let (name, value) = text.split_once(':')?;
    let name = name.trim_end().to_ascii_lowercase();
    NAMES.contains(&&*name).then(|| (name, value.trim_start()))
}
