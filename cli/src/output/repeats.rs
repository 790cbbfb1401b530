//! Shows the first few lines of each kind and counts the rest, so that the totals stay on screen.

use indicatif::HumanCount;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stream {
    Out,
    Err,
}

#[derive(Default)]
pub(super) struct Repeats {
    kinds: Vec<Kind>,
}

struct Kind {
    name: String,
    stream: Stream,
    count: u64,
    /// The first line that was held back.
    example: String,
}

impl Repeats {
    /// Counts a line, and returns it if it is among the first `limit` of its kind.
    pub fn add(
        &mut self,
        stream: Stream,
        name: &str,
        limit: u64,
        line: impl FnOnce() -> String,
    ) -> Option<String> {
        let kind = match self.kinds.iter().position(|kind| kind.name == name) {
            Some(index) => &mut self.kinds[index],
            None => {
                let name = name.to_owned();
                self.kinds.push_mut(Kind { name, stream, count: 0, example: String::new() })
            }
        };
        kind.count += 1;
        if kind.count <= limit {
            return Some(line());
        }
        if kind.count == limit + 1 {
            kind.example = line();
        }
        None
    }

    /// One last line for each kind of which some were held back.
    pub fn finish(&mut self, limit: u64) -> Vec<(Stream, String)> {
        let last_line = |kind: Kind| match kind.count - limit - 1 {
            0 => (kind.stream, kind.example),
            more => {
                let more = HumanCount(more);
                (kind.stream, format!("{} (and {more} more like it, which -v lists)", kind.example))
            }
        };
        self.kinds.drain(..).filter(|kind| kind.count > limit).map(last_line).collect()
    }
}
