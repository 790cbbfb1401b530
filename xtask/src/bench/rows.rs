//! The table of results.

use super::Bench;
use super::measure::Sample;

/// How our time should compare with the peer's.
#[derive(Clone, Copy)]
pub enum Target {
    TimesFaster(f64),
    Within(f64),
}

/// Our side of a row.
pub struct Recorded {
    pub work: String,
    pub sample: Sample,
}

impl Bench<'_> {
    pub fn row(&self, work: &str, ours: Sample, peer_name: &str, peer: Sample, target: Target) {
        if !self.record(work, ours) {
            print_row(work, ours, peer_name, peer, target);
        }
    }

    pub fn memory_row(&self, work: &str, ours: Sample, limit_mib: f64) {
        if !self.record(work, ours) {
            print_memory_row(work, ours, limit_mib);
        }
    }

    /// Returns whether rows are being recorded. Work with two peers is recorded once.
    fn record(&self, work: &str, sample: Sample) -> bool {
        let Some(recorded) = &self.recorded else { return false };
        let mut recorded = recorded.borrow_mut();
        if recorded.iter().all(|row| row.work != work) {
            recorded.push(Recorded { work: work.to_owned(), sample });
        }
        true
    }
}

pub fn print_heading() {
    println!("\n| Work | drivelift | Peer | Result | Target | Peak memory |");
    println!("|---|---|---|---|---|---|");
}

pub fn print_row(work: &str, ours: Sample, peer_name: &str, peer: Sample, target: Target) {
    let ratio = ours.seconds / peer.seconds;
    let (result, goal, is_met) = match target {
        Target::TimesFaster(goal) => {
            (format!("{:.1}× as fast", 1.0 / ratio), format!("≥ {goal}×"), 1.0 / ratio >= goal)
        }
        Target::Within(goal) => {
            (format!("{ratio:.2}× the time"), format!("≤ {goal:.2}×"), ratio <= goal)
        }
    };
    let peer = format!("{peer_name}: {}", duration(peer.seconds));
    let memory =
        if ours.peak_mib > 0.0 { format!("{:.0} MiB", ours.peak_mib) } else { String::new() };
    println!(
        "| {work} | {} | {peer} | {result} | {goal}{} | {memory} |",
        duration(ours.seconds),
        miss(is_met)
    );
}

fn print_memory_row(work: &str, ours: Sample, limit_mib: f64) {
    let (time, verdict) = (duration(ours.seconds), miss(ours.peak_mib < limit_mib));
    println!("| {work} | {time} | | | < {limit_mib} MiB{verdict} | {:.0} MiB |", ours.peak_mib);
}

fn duration(seconds: f64) -> String {
    if seconds < 0.1 { format!("{:.0} ms", seconds * 1000.0) } else { format!("{seconds:.2} s") }
}

fn miss(is_met: bool) -> &'static str {
    if is_met { "" } else { ", **missed**" }
}
