//! A document as a tree, for listings.
//!
//! Serde's reader trims text and fails as a whole. Here a name keeps its spaces, and an entry that
//! is unlike the others stays that entry's trouble.

use quick_xml::Reader;
use quick_xml::escape::resolve_predefined_entity;
use quick_xml::events::{BytesStart, Event};
use transfer_engine::backend::Result;

use super::response::malformed;

const MAX_DEPTH: usize = 32;

#[derive(Default)]
pub(crate) struct Element {
    pub name: String,
    pub text: String,
    pub children: Vec<Element>,
    /// The names of the attributes whose value is `true`.
    flags: Vec<String>,
}

impl Element {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let document = String::from_utf8_lossy(bytes);
        let mut reader = Reader::from_str(document.trim_start_matches('\u{feff}'));
        reader.config_mut().expand_empty_elements = true;
        let mut open: Vec<Self> = Vec::new();
        loop {
            let text = match reader.read_event().map_err(|error| malformed(&error.to_string()))? {
                Event::Start(_) if open.len() == MAX_DEPTH => {
                    return Err(malformed("it is nested too deeply"));
                }
                Event::Start(tag) => {
                    open.push(Self::of(&tag));
                    continue;
                }
                Event::End(_) => {
                    let closed = open.pop().unwrap_or_default();
                    let Some(parent) = open.last_mut() else { return Ok(closed) };
                    parent.children.push(closed);
                    continue;
                }
                Event::Eof => return Err(malformed("it is cut short")),
                Event::Text(text) => text.xml10_content().into_owned(),
                Event::CData(text) => text.xml10_content().into_owned(),
                Event::GeneralRef(reference) => match resolve_predefined_entity(&reference) {
                    Some(text) => text.to_owned(),
                    // No name may hold a NUL, so an entry with such a reference is reported.
                    None => reference.resolve_char_ref().ok().flatten().unwrap_or('\0').to_string(),
                },
                _ => continue,
            };
            if let Some(element) = open.last_mut() {
                element.text += &text;
            }
        }
    }

    fn of(tag: &BytesStart<'_>) -> Self {
        let mut element = Self { name: tag.local_name().as_ref().to_owned(), ..Self::default() };
        for attribute in tag.attributes().flatten() {
            if attribute.value.eq_ignore_ascii_case("true") {
                element.flags.push(attribute.key.as_ref().to_owned());
            }
        }
        element
    }

    pub fn child(&self, name: &str) -> Option<&Self> {
        self.children.iter().find(|child| child.name == name)
    }

    /// The text of a child, which is empty if there is none.
    pub fn text_of(&self, name: &str) -> &str {
        self.child(name).map_or("", |child| &child.text)
    }

    #[cfg_attr(not(feature = "azure"), allow(dead_code))]
    pub fn has_flag(&self, name: &str) -> bool {
        self.flags.iter().any(|flag| flag == name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_is_kept_exactly_and_a_document_must_end() {
        let document =
            "\u{feff}<?xml version='1.0'?><a><b> </b><c On='true'>&lt;&#x41;&#1;</c></a>";
        let root = Element::parse(document.as_bytes()).unwrap();
        assert_eq!([root.text_of("b"), root.text_of("c")], [" ", "<A\u{1}"]);
        assert!(root.children[1].has_flag("On"));
        for length in 0..document.len() {
            assert!(Element::parse(&document.as_bytes()[..length]).is_err());
        }
        assert!(Element::parse("<a>".repeat(100_000).as_bytes()).is_err());
    }
}
