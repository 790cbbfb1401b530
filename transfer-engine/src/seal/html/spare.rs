//! `DriveSpare.html`, which tells whoever holds a spare what it is for.

use askama::Template;

use super::text::{count, shortened, size};
use crate::api::SpareReport;

#[derive(Template)]
#[template(path = "spare.html")]
pub(crate) struct SparePage<'a> {
    pub spare: &'a SpareReport,
}
