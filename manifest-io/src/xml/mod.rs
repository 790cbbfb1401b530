//! The XML layer under every format.

mod leaf;
mod reader;
mod source;
mod writer;

pub(crate) use reader::{XmlReader, number};
pub(crate) use writer::XmlWriter;
