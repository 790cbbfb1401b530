//! The faults that the soak throws at a job.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use fastrand::Rng;

use crate::support::*;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    /// `kill -9` on entering some system call.
    KillAtCall,
    /// Ctrl-C on entering some system call.
    InterruptAtCall,
    /// `kill -9` or Ctrl-C while the store holds some request.
    KillAtRequest,
    /// From some write on, every write finds the disk full.
    FullDisk,
    /// One read, write, sync or rename fails.
    IoError,
    /// Some calls to the store fail, are delayed, cut, corrupted, or lose their replies.
    StoreCalls,
    /// A bit flips on the drive.
    FlippedBit,
    /// `kill -9` or SIGTERM ends `serve` amid the job, and another takes its place.
    KillServer,
}

/// Runs the job under the fault. Returns its output, and whether the fault really struck.
pub fn run_under(
    fault: Fault,
    world: &mut World,
    proxy: Option<&Proxy>,
    job: &str,
    random: &mut Rng,
) -> (Output, bool) {
    let inject = |calls: &str, effect: String| {
        let output = world.run_injected(calls, &effect, None, job);
        let has_struck = matches!(output.code, None | Some(130))
            || String::from_utf8_lossy(&world.read("trace")).contains("(INJECTED)");
        (output, has_struck)
    };
    // strace counts each thread's calls apart, and most threads make few.
    let mut some_call = |calls: &[(&'static str, u32)]| {
        let (name, usual_count) = calls[random.usize(..calls.len())];
        let limit = random.u32(1..=usual_count);
        (name, random.u32(1..=limit))
    };
    match fault {
        Fault::KillAtCall | Fault::InterruptAtCall => {
            let calls = [
                ("pwrite64", 150),
                ("pwrite64", 20),
                ("fsync", 12),
                ("syncfs", 2),
                ("renameat,renameat2", 12),
                ("write", 40),
                ("openat2", 40),
            ];
            let (name, nth) = some_call(&calls);
            let signal = if fault == Fault::KillAtCall { "KILL" } else { "INT" };
            inject(name, format!("signal={signal}:when={nth}"))
        }
        Fault::FullDisk => {
            inject("pwrite64", format!("error=ENOSPC:when={}+", some_call(&[("pwrite64", 100)]).1))
        }
        Fault::IoError => {
            // The loader's own reads come first.
            let (name, nth) = some_call(&[
                ("pread64", 30),
                ("pwrite64", 80),
                ("fsync", 10),
                ("syncfs", 2),
                ("renameat,renameat2", 8),
            ]);
            inject(name, format!("error=EIO:when={}", nth + if name == "pread64" { 4 } else { 0 }))
        }
        Fault::KillAtRequest => {
            let Some(proxy) = proxy else { return (world.run(job), false) };
            let signal = if random.bool() { "KILL" } else { "INT" };
            at_request(random.usize(1..16), proxy, world, job, |_, running| running.send(signal))
        }
        Fault::StoreCalls => {
            let Some(proxy) = proxy else { return (world.run(job), false) };
            let has_struck = Arc::new(AtomicBool::new(false));
            let (noted, mut dice) = (has_struck.clone(), random.fork());
            proxy.set_rule(move |_| {
                let action = match dice.u8(..40) {
                    0 => Action::error(500, "InternalError"),
                    1 => Action::error(503, "ServerBusy"),
                    2 => Action::Delay(Duration::from_millis(dice.u64(..200))),
                    3 => Action::Cut,
                    4 => Action::CutReply,
                    5 => Action::Corrupt,
                    6..=8 => Action::LoseReply,
                    _ => return Action::Pass,
                };
                noted.store(true, SeqCst);
                action
            });
            let output = world.run(&format!("{job} --retries {}", random.u8(..3)));
            proxy.set_rule(|_| Action::Pass);
            (output, has_struck.load(SeqCst))
        }
        Fault::KillServer => {
            let Some(proxy) = proxy else { return (world.run(job), false) };
            let job = format!("{job} --retries {}", random.u8(..6));
            let signal = if random.u8(..4) == 0 { "TERM" } else { "KILL" };
            at_request(random.usize(1..16), proxy, world, &job, |world, _| {
                world.restart_server(signal);
                proxy.redirect(world.port);
            })
        }
        Fault::FlippedBit => {
            let offset = random.usize(..5 * MIB);
            world.flip("drive/BOX/long", offset);
            let output = world.run(job);
            // A repair has undone the damage itself, if it could.
            if world.read("drive/BOX/long")[offset] != world.read("src/long")[offset] {
                world.flip("drive/BOX/long", offset);
            }
            (output, true)
        }
    }
}

/// Runs the job, and calls `strike` if it gets as far as its `nth` request. That request and all
/// later ones wait meanwhile, and earlier ones may still be with the store.
fn at_request(
    nth: usize,
    proxy: &Proxy,
    world: &mut World,
    job: &str,
    strike: impl FnOnce(&mut World, &mut Running),
) -> (Output, bool) {
    let (mut requests, before) = (0, proxy.disturbed());
    let is_over = Arc::new(AtomicBool::new(false));
    let awaited = is_over.clone();
    proxy.set_rule(move |_| {
        requests += 1;
        if requests < nth {
            return Action::Pass;
        }
        let awaited = awaited.clone();
        Action::After(Box::new(move || wait_until(|| awaited.load(SeqCst))))
    });
    let mut running = world.start(job);
    wait_until(|| proxy.disturbed() > before || running.has_ended());
    let has_struck = proxy.disturbed() > before;
    if has_struck {
        strike(world, &mut running);
    }
    is_over.store(true, SeqCst);
    (running.wait(), has_struck)
}
