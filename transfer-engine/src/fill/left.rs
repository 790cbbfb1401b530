//! Records in a shipment what a job has left, and clears that once another has done it.

use manifest_io::companions::{Left, LeftWork, Revision, ShipmentHeader, SourceId, Token};

use super::item::key_of;
use crate::api::Report;

/// More sources than this are recorded as one.
const MAX_SOURCES: usize = 64;

/// What a job was asked to ship.
pub(super) struct Order {
    sources: Vec<Token>,
    /// `sources`, and whatever else the job is sure to have looked at.
    covered: Vec<Token>,
    part: Option<Token>,
}

impl Order {
    /// `part` stands for what the job takes of its sources, and is empty if that is all. What it
    /// excludes is not wanted, and so is not left.
    pub fn new(sources: impl Iterator<Item = SourceId>, part: &str) -> Self {
        let mut covered = Vec::from_iter(sources.map(|source| token_of(&source.to_string())));
        covered.sort_by_key(|token| token.0);
        let mut sources = covered.clone();
        if sources.len() > MAX_SOURCES {
            sources = vec![token_of(&String::from_iter(covered.iter().map(Token::to_string)))];
            covered.extend(&sources);
        }
        Self { sources, covered, part: (!part.is_empty()).then(|| token_of(part)) }
    }

    /// Notes that one of the sources had this id before it was moved.
    pub fn add_former(&mut self, source: SourceId) {
        let token = token_of(&source.to_string());
        if !self.covered.iter().rev().any(|known| *known == token) {
            self.covered.push(token);
        }
    }

    /// Whether an earlier job with this order ran out of drives.
    pub fn is_under_way(&self, shipment: &ShipmentHeader) -> bool {
        let has_blobs = |left: &Left| left.work.is_some_and(|work| work.blobs > 0);
        shipment.left.iter().any(|left| self.covers(left) && has_blobs(left))
    }

    fn covers(&self, left: &Left) -> bool {
        (self.part.is_none() || self.part == left.part)
            && left.sources.iter().all(|source| self.covered.contains(source))
    }

    /// Returns whether anything has changed.
    pub fn record(&self, report: &Report, shipment: &mut ShipmentHeader, now: Revision) -> bool {
        let Report { remaining: blobs, remaining_bytes: bytes, failed, .. } = *report;
        let work = (!report.is_success()).then_some(LeftWork { blobs, bytes, failed });
        let is_own = |left: &Left| (&left.sources, left.part) == (&self.sources, self.part);
        if work.is_some() && !shipment.left.iter().any(is_own) {
            let (sources, part) = (self.sources.clone(), self.part);
            shipment.left.push(Left { sources, part, revision: now, work: None });
        }
        let mut has_changed = false;
        // One that is done stays on record, so that an older drive cannot bring it back.
        for left in shipment.left.iter_mut().filter(|left| self.covers(left)) {
            let work = work.filter(|_| is_own(left));
            if left.work != work {
                (left.work, left.revision, has_changed) = (work, now, true);
            }
        }
        has_changed
    }
}

fn token_of(text: &str) -> Token {
    Token(key_of(&[text.as_bytes()]).cast_unsigned())
}
