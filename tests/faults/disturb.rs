//! Runs a job with something going wrong at one of its steps on the disk.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{Sender, channel};
use std::sync::{Arc, Mutex};

use fastrand::Rng;
use transfer_engine::base::disk::system::faults::{Step, set_hook};
use transfer_engine::{
    BlobOutcome, BlobReport, DiskType, Event, Interrupt, JobError, JobOptions, Report,
};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Effect {
    /// Neither this step nor any later one is taken.
    Kill,
    Interrupt,
    /// This one step fails.
    Error,
    /// Nothing more can be written or created.
    Full,
    /// The job stands still while the test does something.
    Pause,
}

#[derive(Debug, Clone, Copy)]
pub struct Disturbance {
    pub effect: Effect,
    /// The kinds of step that count.
    pub steps: &'static [Step],
    /// It strikes at this one of them, counted from 1.
    pub nth: u32,
}

/// The steps at which a job is disturbed, each with how many it usually takes.
const STEPS: [(&[Step], u32); 8] = [
    (&[Step::Write], 8),
    (&[Step::Create], 30),
    (&[Step::Create, Step::Write, Step::Rename, Step::Remove], 60),
    (&[Step::Sync], 40),
    (&[Step::Sync], 6),
    (&[Step::Rename], 12),
    (&[Step::Remove], 20),
    (&[Step::Commit], 10),
];

/// Nearly half of the jobs get one.
pub fn random_disturbance(random: &mut Rng) -> Option<Disturbance> {
    let (steps, usual_count) = STEPS[random.usize(..STEPS.len())];
    let effect = match random.u32(..20) {
        0..6 => Effect::Kill,
        6 => Effect::Interrupt,
        // The hook can only roll a commit back, which is not how a disk fails.
        7 if steps != [Step::Commit] => Effect::Error,
        8 => Effect::Full,
        _ => return None,
    };
    Some(Disturbance { effect, steps, nth: random.u32(1..=usual_count) })
}

#[derive(Debug, Default)]
pub struct Ending {
    /// What the command would exit with, or `None` after a kill.
    pub code: Option<i32>,
    pub has_struck: bool,
    pub blobs: Vec<BlobReport>,
    pub bytes_transferred: u64,
    pub report: Option<Report>,
    /// The errors and warnings.
    pub news: Vec<String>,
}

impl Ending {
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "{:#?}", self.news);
        self
    }
}

/// `job` is called on another thread. `meanwhile` runs if the job is paused.
pub fn run<Job: Future<Output = Result<Report, JobError>>>(
    disk_type: DiskType,
    disturbance: Option<Disturbance>,
    job: impl FnOnce(JobOptions) -> Result<Job, JobError> + Send,
    meanwhile: impl FnOnce(),
) -> Ending {
    let (ending, interrupt) = (Arc::new(Mutex::new(Ending::default())), Interrupt::default());
    let noted = ending.clone();
    let options =
        JobOptions::default().disk_type(disk_type).retries(0).interrupt(interrupt.clone());
    let options = options.on_event(move |event| note(&mut noted.lock().unwrap(), event));
    let (pause, paused) = channel();
    if let Some(disturbance) = disturbance {
        set_hook(Some(Box::new(hook(disturbance, interrupt, ending.clone(), pause))));
    } else {
        drop(pause);
    }
    let result = std::thread::scope(|scope| {
        let thread = scope.spawn(|| {
            let runtime =
                tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
            let job = async { job(options)?.await };
            // The hook must go even after a panic, or the test would wait for its pause for ever.
            let result = catch_unwind(AssertUnwindSafe(|| runtime.block_on(job)));
            // This waits for any work that the job has left on other threads.
            drop(runtime);
            set_hook(None);
            result.unwrap()
        });
        if let Ok(resume) = paused.recv() {
            meanwhile();
            drop(resume);
        }
        thread.join().unwrap()
    });

    let mut ending = std::mem::take(&mut *ending.lock().unwrap());
    let is_killed = ending.has_struck && disturbance.is_some_and(|it| it.effect == Effect::Kill);
    ending.code = match &result {
        _ if is_killed => None,
        Ok(report) => Some(i32::from(!report.is_success())),
        Err(_) => Some(2),
    };
    ending.bytes_transferred = result.as_ref().map_or(0, |report| report.bytes_transferred);
    ending.report = result.as_ref().ok().cloned();
    ending.news.extend(
        result.map_or_else(|error| Some(error.to_string()), |report| Some(report.stopped?.message)),
    );
    ending
}

fn hook(
    Disturbance { effect, steps, nth }: Disturbance,
    interrupt: Interrupt,
    ending: Arc<Mutex<Ending>>,
    pause: Sender<Sender<()>>,
) -> impl Fn(Step) -> io::Result<()> {
    // While it is locked, no other thread takes a step.
    let count = Mutex::new(0);
    move |step| {
        let mut count = count.lock().unwrap();
        *count += u32::from(steps.contains(&step));
        let strikes_now = *count == nth && steps.contains(&step);
        if strikes_now {
            ending.lock().unwrap().has_struck = true;
        }
        match effect {
            Effect::Kill if *count >= nth => {
                interrupt.trigger();
                return Err(io::Error::other("the process is dead"));
            }
            Effect::Full if *count >= nth && matches!(step, Step::Write | Step::Create) => {
                return Err(io::ErrorKind::StorageFull.into());
            }
            Effect::Error if strikes_now => return Err(io::Error::from_raw_os_error(5)),
            Effect::Interrupt if strikes_now => interrupt.trigger(),
            Effect::Pause if strikes_now => {
                let (resume, resumed) = channel();
                pause.send(resume).unwrap();
                let _ = resumed.recv();
            }
            _ => {}
        }
        Ok(())
    }
}

fn note(ending: &mut Ending, event: Event<'_>) {
    match event {
        Event::Warning(warning) => ending.news.push(warning.to_string()),
        Event::Blob(blob) => {
            if let BlobOutcome::Failed(failure) = &blob.outcome {
                ending.news.push(format!("{}: {failure}", blob.name));
            }
            ending.blobs.push(blob.clone());
        }
        _ => {}
    }
}
