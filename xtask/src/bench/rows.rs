//! The table of results.

use super::Bench;
use super::measure::Sample;

/// No row may get more than a tenth slower than it was in the last release.
const MAX_SLOWDOWN: f64 = 1.1;

/// How our time should compare with the peer's.
#[derive(Clone, Copy)]
pub enum Target {
    TimesFaster(f64),
    Within(f64),
}

#[derive(Clone)]
pub struct Row {
    pub work: String,
    pub ours: Sample,
    pub goal: Goal,
}

#[derive(Clone)]
pub enum Goal {
    Peer { name: String, sample: Sample, target: Target },
    Memory { limit_mib: f64 },
}

impl Bench<'_> {
    pub fn row(&self, work: &str, ours: Sample, peer_name: &str, peer: Sample, target: Target) {
        let goal = Goal::Peer { name: peer_name.to_owned(), sample: peer, target };
        self.rows.borrow_mut().push(Row { work: work.to_owned(), ours, goal });
    }

    pub fn memory_row(&self, work: &str, ours: Sample, limit_mib: f64) {
        let goal = Goal::Memory { limit_mib };
        self.rows.borrow_mut().push(Row { work: work.to_owned(), ours, goal });
    }
}

pub fn print_heading(has_release: bool) {
    let mut columns = vec!["Work", "drivelift", "Peer", "Result", "Target", "Peak memory"];
    if has_release {
        columns.push("Beside the release");
    }
    println!("\n| {} |\n|{}", columns.join(" | "), "---|".repeat(columns.len()));
}

impl Row {
    /// `release` is the same work, done by the last release.
    pub fn print(&self, release: Option<Sample>) {
        let ours = self.ours;
        let mut cells = vec![self.work.clone(), duration(ours.seconds)];
        cells.extend(match &self.goal {
            Goal::Peer { name, sample, target } => {
                let [result, goal] = target.judge(ours.seconds / sample.seconds);
                [format!("{name}: {}", duration(sample.seconds)), result, goal]
            }
            Goal::Memory { limit_mib } => {
                let goal = format!("< {limit_mib} MiB{}", miss(ours.peak_mib < *limit_mib));
                [String::new(), String::new(), goal]
            }
        });
        let has_memory = ours.peak_mib > 0.0;
        cells.push(if has_memory { format!("{:.0} MiB", ours.peak_mib) } else { String::new() });
        if let Some(release) = release {
            let ratio = ours.seconds / release.seconds;
            cells.push(format!("{ratio:.2}×{}", miss(ratio <= MAX_SLOWDOWN)));
        }
        println!("| {} |", cells.join(" | "));
    }
}

impl Target {
    /// The result and the target, for our time over the peer's.
    fn judge(self, ratio: f64) -> [String; 2] {
        match self {
            Self::TimesFaster(goal) => [
                format!("{:.1}× as fast", 1.0 / ratio),
                format!("≥ {goal}×{}", miss(1.0 / ratio >= goal)),
            ],
            Self::Within(goal) => {
                [format!("{ratio:.2}× the time"), format!("≤ {goal:.2}×{}", miss(ratio <= goal))]
            }
        }
    }
}

fn duration(seconds: f64) -> String {
    if seconds < 0.1 { format!("{:.0} ms", seconds * 1000.0) } else { format!("{seconds:.2} s") }
}

fn miss(is_met: bool) -> &'static str {
    if is_met { "" } else { ", **missed**" }
}
