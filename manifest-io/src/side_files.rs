//! Metadata and properties files.

use manifest_core::{Code, Metadata, Problem, Properties, Property};

use crate::xml::{XmlReader, XmlWriter};

/// The longest metadata or properties file that is read.
pub const MAX_SIDE_FILE_LENGTH: u64 = 1 << 20;

/// What an export records of a blob besides the properties that an import sets.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ExportFacts {
    /// `Last-Modified`, as an HTTP date.
    pub last_modified: String,
    /// `Etag`.
    pub etag: String,
    /// `Content-Length`.
    pub length: u64,
}

/// Reads a metadata file. Values are kept exactly, white space included.
pub fn read_metadata(bytes: &[u8]) -> Result<Metadata, Problem> {
    let mut metadata = Metadata::default();
    read_pairs(bytes, "Metadata", |name, value| Ok(metadata.add(name, value)?))?;
    Ok(metadata)
}

/// Reads a properties file, and returns a warning for each element that is not a property.
pub fn read_properties(bytes: &[u8]) -> Result<(Properties, Vec<Problem>), Problem> {
    let (mut properties, mut warnings) = (Properties::default(), Vec::new());
    read_pairs(bytes, "Properties", |name, value| {
        let is = |known: &str| name.eq_ignore_ascii_case(known);
        match Property::ALL.iter().find(|property| is(property.as_str())) {
            Some(&property) if properties.get(property).is_some() => {
                return Err(Problem::new(Code::Repeated, format!("<{name}> may appear only once")));
            }
            Some(&property) => properties.set(property, value)?,
            None if is("Last-Modified") || is("Etag") || is("Content-Length") => {}
            None => {
                let message = format!("<{name}> is not a property, and is ignored");
                warnings.push(Problem::new(Code::Unknown, message));
            }
        }
        Ok(())
    })?;
    Ok((properties, warnings))
}

/// The tag that an export recorded in a properties file, if it did.
pub fn read_etag(bytes: &[u8]) -> Result<Option<String>, Problem> {
    let mut etag = None;
    read_pairs(bytes, "Properties", |name, value| {
        if name.eq_ignore_ascii_case("Etag") {
            etag = Some(value.to_owned());
        }
        Ok(())
    })?;
    Ok(etag)
}

/// The bytes of a metadata file.
pub fn write_metadata(metadata: &Metadata) -> Vec<u8> {
    let mut xml = XmlWriter::new();
    xml.start("Metadata", &[]);
    metadata.iter().for_each(|(name, value)| xml.leaf(name, &[], &value));
    xml.into_bytes()
}

/// The bytes of a properties file.
pub fn write_properties(properties: &Properties, export: Option<&ExportFacts>) -> Vec<u8> {
    let mut xml = XmlWriter::new();
    xml.start("Properties", &[]);
    if let Some(facts) = export {
        xml.leaf("Last-Modified", &[], &facts.last_modified);
        xml.leaf("Etag", &[], &facts.etag);
        xml.leaf("Content-Length", &[], &facts.length);
    }
    properties.iter().for_each(|(property, value)| xml.leaf(property.as_str(), &[], &value));
    xml.into_bytes()
}

fn read_pairs(
    bytes: &[u8],
    root: &str,
    mut pair: impl FnMut(&str, &str) -> Result<(), Problem>,
) -> Result<(), Problem> {
    if bytes.len() as u64 > MAX_SIDE_FILE_LENGTH {
        return Err(Problem::new(Code::ParserLimit, "the file is over 1 MiB"));
    }
    let mut xml = XmlReader::open(bytes, root)?;
    while xml.next_child()? {
        let (name, line) = (xml.name().to_owned(), xml.line());
        pair(&name, xml.text()?).map_err(|problem| problem.at(line))?;
    }
    xml.finish()
}
