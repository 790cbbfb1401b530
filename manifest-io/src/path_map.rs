//! The path map of a repair: where the source of each drive file really is.

use std::io::Read;

use manifest_core::{Code, DrivePath, Problem};

use crate::lines::{Line, read_lines};

/// Reads lines of a drive path, a tab, and the real path. A line with no real path yet gives
/// `None`. Two or more spaces stand for the tab where a line has none.
pub fn read_path_map(input: impl Read) -> Result<Vec<(DrivePath, Option<String>)>, Problem> {
    let mut map = Vec::new();
    for line in read_lines(input)? {
        let Line { number, text } = line?;
        map.push(read_line(&text).map_err(|problem| problem.at(number))?);
    }
    Ok(map)
}

/// The text that [`read_path_map`] reads.
pub fn write_path_map<'a>(
    map: impl IntoIterator<Item = (&'a DrivePath, &'a Option<String>)>,
) -> String {
    let line = |(file, real): (_, &Option<String>)| {
        format!("{file}\t{}\n", real.as_deref().unwrap_or_default())
    };
    map.into_iter().map(line).collect()
}

fn read_line(line: &str) -> Result<(DrivePath, Option<String>), Problem> {
    let halves = line.split_once('\t').or_else(|| line.split_once("  "));
    let (file, target) = halves.unwrap_or((line, ""));
    let target = target.trim().trim_matches('"');
    if target.contains('\t') {
        let message = "a line has two paths with a tab between them, and no more";
        return Err(Problem::new(Code::Syntax, message));
    }
    Ok((file.trim_matches('"').parse()?, (!target.is_empty()).then(|| target.to_owned())))
}
