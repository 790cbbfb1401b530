//! The writes, syncs and renames of a run, as strace saw them.

use std::collections::HashMap;

use crate::support::*;

/// One system call, with the lines of the trace on which it began and ended.
#[derive(Debug)]
pub struct Call {
    pub name: String,
    /// The file that it wrote or synced, or the old path of a rename.
    pub path: String,
    pub renamed_to: Option<String>,
    /// Whether it tells of success: a job's summary, or a 201.
    is_report: bool,
    pub began: usize,
    pub ended: usize,
}

pub struct Trace(Vec<Call>);

impl Trace {
    pub fn options() -> [String; 5] {
        let calls =
            "trace=write,writev,pwrite64,ftruncate,fsync,fdatasync,syncfs,renameat,renameat2";
        ["-y", "-s", "300", "-e", calls].map(String::from)
    }

    pub fn of(world: &World, line: &str) -> Self {
        world.run_traced(&Self::options(), line).exits(0);
        Self::read(world)
    }

    pub fn read(world: &World) -> Self {
        let (mut calls, mut unfinished) = (Vec::<Call>::new(), HashMap::new());
        for (number, line) in String::from_utf8_lossy(&world.read("trace")).lines().enumerate() {
            let (thread, text) = line.split_once(' ').unwrap();
            let text = text.trim_start();
            if text.starts_with("<...") {
                unfinished.remove(thread).inspect(|&index: &usize| calls[index].ended = number);
                continue;
            }
            let Some((name, arguments)) = text.split_once('(') else { continue };
            // Descriptors show as 5</folder>, and names in quotes.
            let parts: Vec<_> = arguments.split(['<', '>', '"']).collect();
            let (path, renamed_to) = match name.starts_with("rename") {
                true => (
                    format!("{}/{}", parts[1], parts[3]),
                    Some(format!("{}/{}", parts[5], parts[7])),
                ),
                false => (parts[1].to_owned(), None),
            };
            if text.ends_with("<unfinished ...>") {
                unfinished.insert(thread, calls.len());
            }
            let is_report = (arguments.starts_with("1<") && arguments.contains("summary"))
                || arguments.contains("HTTP/1.1 201");
            calls.push(Call {
                name: name.to_owned(),
                path,
                renamed_to,
                is_report,
                began: number,
                ended: number,
            });
        }
        Self(calls)
    }

    pub fn writes(&self) -> impl DoubleEndedIterator<Item = &Call> {
        self.0
            .iter()
            .filter(|call| ["write", "pwrite64", "ftruncate"].contains(&call.name.as_str()))
    }

    pub fn sync_count(&self) -> usize {
        self.0.iter().filter(|call| call.name.contains("sync")).count()
    }

    pub fn last_write(&self, path: &str) -> usize {
        self.writes().rfind(|call| call.path == path).unwrap().ended
    }

    /// Checks that a sync which covers `path` ran wholly between two lines.
    #[track_caller]
    pub fn assert_synced(&self, path: &str, after: usize, before: usize) {
        let covers = |call: &Call| {
            call.name == "syncfs" || (call.name.ends_with("sync") && call.path == path)
        };
        let is_synced =
            self.0.iter().any(|call| covers(call) && after < call.began && call.ended < before);
        assert!(is_synced, "{path} is not synced between lines {after} and {before}");
    }

    /// Checks each rename to a path that holds `mark`, and returns them.
    pub fn durable_renames(&self, mark: &str) -> Vec<&Call> {
        let renames: Vec<_> = self
            .0
            .iter()
            .filter(|call| call.renamed_to.as_ref().is_some_and(|to| to.contains(mark)))
            .collect();
        for rename in &renames {
            self.assert_synced(&rename.path, self.last_write(&rename.path), rename.began);
            let (folder, _) = rename.renamed_to.as_ref().unwrap().rsplit_once('/').unwrap();
            self.assert_synced(folder, rename.ended, self.report_after(rename.ended));
        }
        renames
    }

    pub fn report_after(&self, line: usize) -> usize {
        self.0.iter().find(|call| call.is_report && call.began > line).unwrap().began
    }

    /// Checks that all writes to paths that hold `mark` are durable by a line, and counts them.
    pub fn durable_writes(&self, mark: &str, before: usize) -> usize {
        let writes = self.writes().filter(|call| call.path.contains(mark));
        writes.inspect(|write| self.assert_synced(&write.path, write.ended, before)).count()
    }
}
