//! Reads one of AWS's two files as its CLI does, which is with Python's `configparser`.
//!
//! The INI crates differ from that in ways that matter here: they end a value at `#`, take quotes
//! off it, and make an indented line a setting of its own.

use std::collections::HashMap;

/// Values by their names in lower case. A nested table is a value of several lines.
pub(super) type Settings = HashMap<String, String>;

/// A file's sections in order, each with its title.
pub(super) type Sections = Vec<(String, Settings)>;

/// The error is the number of the first line that is not valid.
pub(super) fn parse(text: &str) -> Result<Sections, usize> {
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let mut sections = Sections::new();
    // The last setting's name and indentation, which a deeper line continues.
    let mut last: Option<(String, usize)> = None;
    for (number, line) in (1..).zip(text.trim_start_matches('\u{feff}').lines()) {
        let (content, indentation) = (line.trim(), line.len() - line.trim_start().len());
        if content.is_empty() || content.starts_with(['#', ';']) {
            continue;
        }
        if let (Some((name, outer)), Some((_, settings))) = (&last, sections.last_mut())
            && indentation > *outer
        {
            settings.entry(name.clone()).or_default().extend(["\n", content]);
        } else if let Some((title, _)) =
            content.strip_prefix('[').and_then(|it| it.rsplit_once(']'))
        {
            if sections.iter().any(|(other, _)| other == title) {
                return Err(number);
            }
            sections.push((title.to_owned(), Settings::new()));
            last = None;
        } else {
            let (name, value) = content.split_once(['=', ':']).ok_or(number)?;
            let name = name.trim().to_lowercase();
            let (_, settings) = sections.last_mut().ok_or(number)?;
            if settings.insert(name.clone(), value.trim().to_owned()).is_some() {
                return Err(number);
            }
            last = Some((name, indentation));
        }
    }

    let shared = sections.iter().find(|(title, _)| title == "DEFAULT").map(|(_, it)| it.clone());
    for (name, value) in shared.unwrap_or_default() {
        for (_, settings) in &mut sections {
            settings.entry(name.clone()).or_insert_with(|| value.clone());
        }
    }
    Ok(sections)
}

/// The file in its plainest form, which any reader takes, without the settings that are `unwanted`.
pub(super) fn write(sections: &Sections, unwanted: &[&str]) -> String {
    let mut text = String::new();
    for (title, settings) in sections {
        text += &format!("[{title}]\n");
        for (name, value) in settings.iter().filter(|(name, _)| !unwanted.contains(&name.as_str()))
        {
            text += &format!("{name} = {}\n", value.replace('\n', "\n  "));
        }
    }
    text
}

/// A value in the nested table `table`.
pub(super) fn nested<'a>(settings: &'a Settings, table: &str, wanted: &str) -> Option<&'a str> {
    let mut pairs = settings.get(table)?.lines().filter_map(|line| line.split_once('='));
    pairs.find(|(name, _)| name.trim() == wanted).map(|(_, value)| value.trim())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_are_whole_and_indented_lines_are_nested() {
        let text = "# a\n[one] ; b\n Key: \"a b\" #c\n s3 =\n   url = x\n; d\n[DEFAULT]\nz = 1";
        let (title, settings) = &parse(text).unwrap()[0];
        assert_eq!((&**title, &*settings["key"], &*settings["z"]), ("one", "\"a b\" #c", "1"));
        assert_eq!((nested(settings, "s3", "url"), settings.get("url")), (Some("x"), None));
        for (text, line) in [("a = 1", 1), ("[a]\rb", 2), ("[a]\nb=1\nB=2", 3), ("[a]\n[a]", 2)] {
            assert_eq!(parse(text), Err(line));
        }
    }
}
