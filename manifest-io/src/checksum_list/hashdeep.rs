//! hashdeep's lists. They look like CSV, but quote nothing, and the path takes the rest of its line.

use manifest_core::{Code, Problem};

use super::fields::{Fields, expected};
use crate::file_hash::HashKind;

pub(super) const MARK: &str = "%%%% ";

#[derive(Default)]
pub(super) struct Reader {
    columns: usize,
    /// The column of the strongest function that is supported, and its label.
    hash: Option<(usize, String)>,
}

impl Reader {
    pub fn take(&mut self, line: u64, text: &str) -> Result<Option<Fields>, Problem> {
        if let Some(header) = text.strip_prefix(MARK) {
            if header.contains(',') {
                self.read_columns(header)?;
            }
            return Ok(None);
        }
        let cells = Vec::from_iter(text.splitn(self.columns, ','));
        match &self.hash {
            Some((column, label)) if cells.len() == self.columns => {
                Ok(Some(Fields::new(line, Some(label), cells[*column], cells[self.columns - 1])))
            }
            _ => Err(expected("the columns that hashdeep's second line names")),
        }
    }

    fn read_columns(&mut self, header: &str) -> Result<(), Problem> {
        let names = Vec::from_iter(header.split(','));
        let column = names.iter().rposition(|name| HashKind::of_label(name).is_some());
        let unsupported =
            || Problem::new(Code::Hash, format!("no function of {header} is supported"));
        let column = column.ok_or_else(unsupported)?;
        *self = Self { columns: names.len(), hash: Some((column, names[column].to_owned())) };
        Ok(())
    }
}
