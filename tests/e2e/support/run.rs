//! Running the command, and what it printed.

use std::fs::File;
use std::io::{Read, Seek};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value;

pub fn binary() -> PathBuf {
    std::env::var_os("DRIVELIFT_TEST_BINARY")
        .unwrap_or(env!("CARGO_BIN_EXE_drivelift-under-test").into())
        .into()
}

/// Polls until `is_done`. The limit only keeps a broken test from hanging.
#[track_caller]
pub fn wait_until(mut is_done: impl FnMut() -> bool) {
    let start = Instant::now();
    while !is_done() {
        assert!(start.elapsed() < Duration::from_secs(300), "gave up waiting");
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// A process that is killed if it is dropped.
pub struct Running {
    child: Child,
    streams: [tempfile::NamedTempFile; 2],
}

impl Running {
    pub fn start(mut command: Command) -> Self {
        let streams = [(); 2].map(|()| tempfile::NamedTempFile::new().unwrap());
        let [stdout, stderr] = streams.each_ref().map(|file| file.reopen().unwrap());
        Self {
            child: command.stdin(Stdio::null()).stdout(stdout).stderr(stderr).spawn().unwrap(),
            streams,
        }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    pub fn stdout_so_far(&self) -> String {
        text_of(self.streams[0].as_file())
    }

    pub fn stderr_so_far(&self) -> String {
        text_of(self.streams[1].as_file())
    }

    /// Sends a signal, and waits for the process to end.
    pub fn signal(mut self, name: &str) -> Output {
        self.send(name);
        self.wait()
    }

    pub fn send(&mut self, signal: &str) {
        if signal == "KILL" {
            let _ = self.child.kill();
        } else if !self.has_ended() {
            let kill = format!("kill -{signal} {}", self.child.id());
            assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
        }
    }

    pub fn wait(mut self) -> Output {
        wait_until(|| self.has_ended());
        let [stdout, stderr] = self.streams.each_ref().map(|file| text_of(file.as_file()));
        assert!(!stderr.contains("panicked"), "{stderr}");
        Output { code: self.child.wait().unwrap().code(), stdout, stderr }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

fn text_of(mut file: &File) -> String {
    let mut bytes = Vec::new();
    file.rewind().and_then(|()| file.read_to_end(&mut bytes)).unwrap();
    String::from_utf8_lossy(&bytes).into_owned()
}

#[derive(Debug)]
pub struct Output {
    /// `None` after a kill.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "\n{}\n{}", self.stdout, self.stderr);
        self
    }

    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        assert!(self.mentions(text), "no {text:?} in\n{}\n{}", self.stdout, self.stderr);
        self
    }

    pub fn mentions(&self, text: &str) -> bool {
        self.stdout.contains(text) || self.stderr.contains(text)
    }

    pub fn events(&self) -> Vec<Value> {
        self.stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    #[track_caller]
    pub fn summary(&self) -> Value {
        let last = self.events().pop().unwrap();
        assert_eq!(last["type"], "summary");
        last
    }

    #[track_caller]
    pub fn count(&self, field: &str) -> usize {
        self.summary()[field].as_u64().unwrap() as usize
    }

    /// One part of the closing verdict, such as `checked`, as one text.
    #[track_caller]
    pub fn verdict(&self, part: &str) -> String {
        self.summary()["verdict"][part].as_array().unwrap().iter().map(Value::to_string).collect()
    }

    /// The events of the blobs that ended this way, by name.
    pub fn blobs(&self, outcome: &str) -> Vec<Value> {
        let mut blobs: Vec<_> =
            self.events().into_iter().filter(|event| event["outcome"] == outcome).collect();
        blobs.sort_by_key(|blob| blob["name"].to_string());
        blobs
    }
}
