//! The table of results.

use super::baseline::Slowdown;
use super::measure::Sample;

/// No row may get more than a tenth slower than the baseline.
const MAX_SLOWDOWN: f64 = 1.1;

/// How our time should compare with the peer's.
#[derive(Clone, Copy)]
pub enum Target {
    TimesFaster(f64),
    Within(f64),
}

pub fn print_row(work: &str, ours: Sample, peer_name: &str, peer: Sample, target: Target) {
    let [result, goal] = target.judge(ours.seconds / peer.seconds);
    print(work, ours, [format!("{peer_name}: {}", duration(peer.seconds)), result, goal]);
}

pub fn print_memory_row(work: &str, ours: Sample, limit_mib: f64) {
    let goal = format!("< {limit_mib} MiB{}", miss(ours.peak_mib < limit_mib));
    print(work, ours, [String::new(), String::new(), goal]);
}

pub fn print_read_row(work: &str, ours: Sample, read_mib: f64, limit_mib: f64) {
    let goal = format!("< {limit_mib} MiB{}", miss(read_mib < limit_mib));
    print(work, ours, [String::new(), format!("{read_mib:.0} MiB read"), goal]);
}

pub fn print_rate_row(
    work: &str,
    ours: Sample,
    per_round_trip: f64,
    requests_each: f64,
    goal: f64,
) {
    let result =
        format!("{per_round_trip:.0} blobs a round trip, {requests_each:.2} requests each");
    print(work, ours, [String::new(), result, format!("≥ {goal}{}", miss(per_round_trip >= goal))]);
}

pub fn print_heading(has_baseline: bool) {
    let mut columns = vec!["Work", "drivelift", "Peer", "Result", "Target", "Peak memory"];
    if has_baseline {
        columns.push("Beside the baseline");
    }
    println!("\n| {} |\n|{}", columns.join(" | "), "---|".repeat(columns.len()));
}

fn print(work: &str, ours: Sample, comparison: [String; 3]) {
    let mut cells = vec![work.to_owned(), duration(ours.seconds)];
    cells.extend(comparison);
    let has_memory = ours.peak_mib > 0.0;
    cells.push(if has_memory { format!("{:.0} MiB", ours.peak_mib) } else { String::new() });
    if let Some(Slowdown { wall, .. }) = ours.slowdown {
        cells.push(format!("{wall:.2}×{}", miss(wall <= MAX_SLOWDOWN)));
    }
    println!("| {} |", cells.join(" | "));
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
