//! A kill leaves the page cache intact and a power cut does not. So the order of writes, syncs and
//! renames is checked on a trace.

use std::collections::HashMap;

use crate::support::*;

/// One system call, with the lines of the trace on which it began and ended.
#[derive(Debug)]
struct Call {
    name: String,
    /// The file that it wrote or synced, or the old path of a rename.
    path: String,
    renamed_to: Option<String>,
    /// Whether it tells of success: a job's summary, or a 201.
    is_report: bool,
    began: usize,
    ended: usize,
}

struct Trace(Vec<Call>);

impl Trace {
    fn options() -> [String; 5] {
        let calls =
            "trace=write,writev,pwrite64,ftruncate,fsync,fdatasync,syncfs,renameat,renameat2";
        ["-y", "-s", "300", "-e", calls].map(String::from)
    }

    fn of(world: &World, line: &str) -> Self {
        world.run_traced(&Self::options(), line).exits(0);
        Self::read(world)
    }

    fn read(world: &World) -> Self {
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

    fn writes(&self) -> impl DoubleEndedIterator<Item = &Call> {
        self.0
            .iter()
            .filter(|call| ["write", "pwrite64", "ftruncate"].contains(&call.name.as_str()))
    }

    fn last_write(&self, path: &str) -> usize {
        self.writes().rfind(|call| call.path == path).unwrap().ended
    }

    /// Checks that a sync which covers `path` ran wholly between two lines.
    #[track_caller]
    fn assert_synced(&self, path: &str, after: usize, before: usize) {
        let covers = |call: &Call| {
            call.name == "syncfs" || (call.name.ends_with("sync") && call.path == path)
        };
        let is_synced =
            self.0.iter().any(|call| covers(call) && after < call.began && call.ended < before);
        assert!(is_synced, "{path} is not synced between lines {after} and {before}");
    }

    /// Checks each rename to a path that holds `mark`, and returns them.
    fn durable_renames(&self, mark: &str) -> Vec<&Call> {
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

    fn report_after(&self, line: usize) -> usize {
        self.0.iter().find(|call| call.is_report && call.began > line).unwrap().began
    }

    /// Checks that all writes to paths that hold `mark` are durable by a line, and counts them.
    fn durable_writes(&self, mark: &str, before: usize) -> usize {
        let writes = self.writes().filter(|call| call.path.contains(mark));
        writes.inspect(|write| self.assert_synced(&write.path, write.ended, before)).count()
    }
}

#[test]
#[ignore = "needs strace"]
fn data_is_durable_before_it_is_named_and_names_before_success() {
    let world = World::local();
    (0..100).for_each(|n| world.write(&format!("src/{}/{n}.txt", n % 3), "x"));
    world.write("src/long", random_bytes(1, 9 * MIB));

    for (line, drive) in [
        ("prepare src --drive drive --to box", "/drive/"),
        ("import drive store", ""),
        ("export store --drive back", "/back/"),
    ] {
        let trace = Trace::of(&world, line);
        if drive.is_empty() {
            let renames = trace.durable_renames("/store/box/");
            assert_eq!(renames.len(), 101);
            for rename in renames {
                // The blob's record is written after its data, and is durable before the rename.
                let record = trace
                    .writes()
                    .rfind(|call| call.path.contains("catalog.db") && call.ended < rename.began)
                    .unwrap();
                assert!(record.began > trace.last_write(&rename.path));
                trace.assert_synced(&record.path, record.ended, rename.began);
            }
            continue;
        }
        let [manifest] = trace.durable_renames("DriveManifest.xml")[..] else {
            panic!("not one manifest")
        };
        assert!(trace.durable_writes(&format!("{drive}box/"), manifest.began) > 100);
        assert!(trace.durable_writes("DriveManifest.files/", manifest.began) > 0);
    }

    world.flip("drive/box/long", 0);
    let trace = Trace::of(&world, "repair drive drive --source src");
    assert!(trace.durable_writes("/drive/box/", trace.report_after(0)) > 0);
}

#[test]
#[ignore = "needs strace"]
fn a_201_follows_the_syncs_of_all_that_its_request_wrote() {
    let mut world = World::local();
    world.write("src/long", random_bytes(1, 9 * MIB));
    world.write("src/short", "x");
    world.ok("prepare src --drive drive --to box");
    world.serve_traced(&Trace::options());
    world.ok("import drive STORE --concurrency 1");
    world.server.take().unwrap().signal("TERM").exits(0);
    wait_until(|| String::from_utf8_lossy(&world.read("trace")).contains("summary"));

    let trace = Trace::read(&world);
    assert_eq!(trace.durable_renames("/store/box/").len(), 2);
    let is_checked = |call: &&Call| {
        ["/staged/", "/tmp/", "/catalog.db-wal"]
            .iter()
            .any(|own| call.path.contains(&format!(".drivelift{own}")))
    };
    let check = |write: &&Call| {
        trace.assert_synced(&write.path, write.ended, trace.report_after(write.ended))
    };
    assert!(trace.writes().filter(is_checked).inspect(check).count() > 4);
}

#[test]
#[ignore = "needs strace"]
fn a_cold_file_is_read_in_order_in_long_reads() {
    let world = World::local();
    world.write("drive/long", random_bytes(1, 40 * MIB));
    world.ok("prepare --in-place --drive drive --to box");
    // Making every look into the page cache miss is surer than emptying it.
    let options = [
        "-P",
        "drive/long",
        "-s",
        "0",
        "-e",
        "trace=pread64,preadv2",
        "-e",
        "inject=preadv2:error=EAGAIN",
    ];
    world.run_traced(&options.map(String::from), "verify drive").exits(0);

    let trace = world.text("trace");
    let reads = trace
        .lines()
        .filter(|line| line.contains("pread64("))
        .map(|line| line.split([',', ')']).skip(2).take(2).collect::<String>());
    assert_eq!(
        Vec::from_iter(reads),
        Vec::from_iter((0..10).map(|n| format!(" {} {}", 4 * MIB, n * 4 * MIB)))
    );
}
