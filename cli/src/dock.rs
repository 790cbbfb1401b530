//! Waits at a terminal while the user swaps the disk in the dock.

use std::io;
use std::path::PathBuf;

use anyhow::Result;
use transfer_engine::Report;
use transfer_engine::base::disk::FileSystem;

use crate::output::Exit;
use crate::signals::Signals;

/// Returns whether the user wants the next disk filled.
pub async fn wait_for_disk(report: &Report) -> Result<bool> {
    let on_disks = report
        .drives
        .iter()
        .chain(report.copies.iter().map(|copy| &copy.drive))
        .filter(|drive| !drive.on_system_disk);
    let folders: Vec<PathBuf> = on_disks.filter_map(|drive| drive.path.clone()).collect();
    let mut question = "Eject the drive, mount the next disk in its place, and press Enter. To go \
                        on later, type q: "
        .to_owned();
    loop {
        console::Term::stderr().write_str(&question)?;
        if !read_line().await?.is_some_and(|answer| answer.trim().is_empty()) {
            return Ok(false);
        }
        // A mount point with nothing mounted would fill the system's disk.
        let is_unmounted = |folder: &&PathBuf| {
            FileSystem::for_folder(folder).is_none_or(|found| found.is_on_system_disk())
                || !folder.exists()
        };
        let Some(folder) = folders.iter().find(is_unmounted) else { return Ok(true) };
        question = format!(
            "No disk is mounted at {}. Mount it and press Enter, or type q: ",
            folder.display()
        );
    }
}

/// `None` at the end of the input.
async fn read_line() -> Result<Option<String>> {
    let mut signals = Signals::listen()?;
    let line = tokio::task::spawn_blocking(|| io::stdin().lines().next().transpose());
    tokio::select! {
        line = line => Ok(line??),
        // The job has ended, and the thread that reads would keep the program from it.
        () = signals.next() => std::process::exit(Exit::Interrupted as i32),
    }
}
