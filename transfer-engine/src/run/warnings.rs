//! Keeps a flood of one kind of warning from hiding the others.

use std::panic::Location;

/// Warnings are of one kind if one place in the code gives them.
#[derive(Default)]
pub(super) struct Warnings {
    kinds: Vec<Kind>,
}

struct Kind {
    place: &'static Location<'static>,
    count: u64,
    /// The first that was held back.
    example: String,
}

impl Warnings {
    /// Counts a warning, and returns whether it is among the first `limit` of its kind.
    pub fn add(&mut self, place: &'static Location<'static>, message: &str, limit: u64) -> bool {
        let index = self.kinds.iter().position(|kind| kind.place == place).unwrap_or_else(|| {
            self.kinds.push(Kind { place, count: 0, example: String::new() });
            self.kinds.len() - 1
        });
        let kind = &mut self.kinds[index];
        if kind.count == limit {
            kind.example = message.to_owned();
        }
        kind.count += 1;
        kind.count <= limit
    }

    /// One warning for each kind of which some were held back.
    pub fn held_back(&self, limit: u64) -> Vec<String> {
        let describe = |kind: &Kind| match kind.count - limit - 1 {
            0 => kind.example.clone(),
            more => format!("{} (and {more} more like it, which -v lists)", kind.example),
        };
        self.kinds.iter().filter(|kind| kind.count > limit).map(describe).collect()
    }
}
