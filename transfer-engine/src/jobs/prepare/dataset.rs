//! Sources from a `dataset.csv`.

use std::fs::File;
use std::path::{Path, PathBuf};

use manifest_core::{Code, Problem};
use manifest_io::{DatasetRow, read_dataset};

use super::lists::portable;
use super::source::{Destination, Settings, Source};
use crate::api::JobError;

impl Source {
    /// The sources that a `dataset.csv` lists. A relative path is relative to that file, and a
    /// row's values override the job's settings.
    ///
    /// `code_page`, such as `windows-1252`, is for a file that is neither UTF-8 nor marked.
    pub fn from_dataset(
        path: impl AsRef<Path>,
        code_page: Option<&str>,
    ) -> Result<Vec<Self>, JobError> {
        let path = path.as_ref();
        let file = File::open(path).map_err(JobError::io("read the dataset", path))?;
        let rows = read_dataset(file, code_page).map_err(JobError::invalid(path))?;
        let folder = path.parent().unwrap_or(Path::new(""));
        let mut sources = Vec::new();
        let mut problems = Vec::new();
        for row in &rows {
            match source_of(row, folder) {
                Ok(source) => sources.push(source),
                Err(of_row) => problems.extend(of_row),
            }
        }
        if problems.is_empty() {
            Ok(sources)
        } else {
            Err(JobError::Invalid { path: path.to_owned(), problems })
        }
    }
}

fn source_of(row: &DatasetRow, folder: &Path) -> Result<Source, Vec<Problem>> {
    let problem = |code, column: &str, cause: String| {
        Problem::new(code, format!("row {}, column {column}: {cause}", row.line)).at(row.line)
    };
    let existing = |column, text: &str| -> Result<PathBuf, Problem> {
        [folder.join(text), folder.join(portable(text))]
            .into_iter()
            .find(|path| path.exists())
            .ok_or_else(|| {
                let is_foreign =
                    !cfg!(windows) && (text.starts_with("\\\\") || text.get(1..2) == Some(":"));
                let hint =
                    if is_foreign { "; write the path at which it is mounted here" } else { "" };
                problem(Code::FilePath, column, format!("{text} does not exist{hint}"))
            })
    };
    let side_file = |column, text: &Option<String>| {
        text.as_deref().map(|text| existing(column, text)).transpose()
    };

    let (path, metadata, properties) = match (
        existing("BasePath", &row.base_path),
        side_file("MetadataFile", &row.metadata_file),
        side_file("PropertiesFile", &row.properties_file),
    ) {
        (Ok(path), Ok(metadata), Ok(properties)) => (path, metadata, properties),
        (path, metadata, properties) => {
            return Err([path.err(), metadata.err(), properties.err()]
                .into_iter()
                .flatten()
                .collect());
        }
    };
    let rest = row.name_or_prefix.as_str();
    let names_a_blob = !path.is_dir() && !rest.is_empty() && !rest.ends_with('/');
    let checked = if names_a_blob {
        row.container.blob(rest).and_then(|_| Destination::new(row.container.clone(), ""))
    } else {
        Destination::new(row.container.clone(), rest)
    };
    let destination = checked.map_err(|invalid| {
        vec![problem(invalid.code(), "DstBlobPathOrPrefix", invalid.to_string())]
    })?;
    let mut source = Source::new(path, destination);
    if names_a_blob {
        source.name = Some(rest.to_owned());
    }
    source.settings =
        Settings { kind: row.kind, disposition: row.disposition, metadata, properties };
    Ok(source)
}
