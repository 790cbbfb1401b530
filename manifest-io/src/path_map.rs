//! The path map of a repair: where the source of each drive file really is.

use std::io::Read;

use manifest_core::{Code, DrivePath, Problem};

use crate::encoding::read_text;

const MAX_LENGTH: usize = 64 << 20;

/// Reads lines of a drive path, a tab, and the real path. A line with no real path yet gives
/// `None`. Two or more spaces stand for the tab where a line has none.
pub fn read_path_map(input: impl Read) -> Result<Vec<(DrivePath, Option<String>)>, Problem> {
    let text = read_text(input, encoding_rs::UTF_8, MAX_LENGTH)?;
    let lines = (1..).zip(text.lines()).filter(|(_, line)| !line.trim().is_empty());
    lines.map(|(number, line)| read_line(line).map_err(|problem| problem.at(number))).collect()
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
