//! Collects problems, so that reading can go on past them.

use std::borrow::Cow;
use std::io::Read;

use manifest_core::{Code, Problem, SideFile, SideFiles};

use crate::xml::XmlReader;

/// One element may be endless, but its problems must fit in memory.
const MAX_FINDINGS: usize = 60_000;

#[derive(Default)]
pub(super) struct Findings {
    pub problems: Vec<Problem>,
}

impl Findings {
    pub fn add(&mut self, line: u64, code: Code, message: impl Into<String>) {
        self.push(Problem::new(code, message).at(line));
    }

    pub fn push(&mut self, problem: Problem) {
        // A first error is always kept, or a flood of warnings could hide that there was one.
        let room = if problem.is_error() { MAX_FINDINGS + 1 } else { MAX_FINDINGS };
        if self.problems.len() < room {
            self.problems.push(problem);
        }
    }

    /// The value of `result`, or `None` once its error is noted.
    pub fn check<T>(&mut self, line: u64, result: Result<T, impl Into<Problem>>) -> Option<T> {
        result.map_err(|error| self.push(error.into().at(line))).ok()
    }

    /// The value, or `None` once its absence is noted.
    pub fn require<T>(&mut self, line: u64, what: &str, value: Option<T>) -> Option<T> {
        if value.is_none() {
            self.add(line, Code::Missing, format!("{what} is missing"));
        }
        value
    }

    /// Fills a slot for an element that may appear once.
    pub fn once<T>(&mut self, xml: &XmlReader<impl Read>, slot: &mut Option<T>, value: T) {
        if slot.replace(value).is_some() {
            self.add(xml.line(), Code::Repeated, format!("<{}> may appear only once", xml.name()));
        }
    }

    pub fn skip_unknown(&mut self, xml: &mut XmlReader<impl Read>) -> Result<(), Problem> {
        let message = format!("<{}> is not part of the format here, and is ignored", xml.name());
        self.add(xml.line(), Code::Unknown, message);
        xml.skip()
    }

    pub fn attributes<'x, const N: usize>(
        &mut self,
        xml: &'x XmlReader<impl Read>,
        wanted: [&str; N],
    ) -> Result<[Option<Cow<'x, str>>; N], Problem> {
        xml.attributes(wanted, |name| {
            let message = format!("the attribute {name} of <{}> is ignored", xml.name());
            self.add(xml.line(), Code::Unknown, message);
        })
    }

    /// Reads the current `MetadataPath` or `PropertiesPath` element into `files`.
    pub fn side_file(
        &mut self,
        xml: &mut XmlReader<impl Read>,
        files: &mut SideFiles,
    ) -> Result<(), Problem> {
        let line = xml.line();
        let [hash] = self.attributes(xml, ["Hash"])?;
        let hash = self.require(line, "the Hash attribute", hash);
        let hash = hash.and_then(|hash| self.check(line, hash.trim().parse()));
        let path = self.check(line, xml.text()?.parse());
        if let (Some(path), Some(hash)) = (path, hash) {
            let is_metadata = xml.name() == "MetadataPath";
            let slot = if is_metadata { &mut files.metadata } else { &mut files.properties };
            self.once(xml, slot, SideFile { path, hash });
        }
        Ok(())
    }
}
