//! A loopback HTTP proxy that does to requests what the emulators will not.
//!
//! It also closes two gaps of theirs: it checks each body against its Content-MD5, and it passes
//! on one commit at a time, since moto does not check a condition atomically with its write.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use manifest_core::Md5;

/// A request, with its body only if that is short.
#[derive(Debug, Clone)]
pub struct Seen {
    pub method: String,
    pub target: String,
    pub headers: Vec<(String, String)>,
    pub body: String,
    pub length: usize,
}

impl Seen {
    pub fn header(&self, wanted: &str) -> Option<&str> {
        self.headers.iter().find(|(name, _)| name == wanted).map(|(_, value)| value.as_str())
    }

    /// Whether it sends a block, a page range or a part.
    pub fn is_chunk(&self) -> bool {
        self.method == "PUT"
            && ["blockid=", "comp=page", "partNumber="]
                .iter()
                .any(|mark| self.target.contains(mark))
    }

    /// Whether it makes a blob visible.
    pub fn is_commit(&self) -> bool {
        let is_put =
            self.method == "PUT" && !self.is_chunk() && self.header("content-md5").is_some();
        (is_put && !self.is_probe()) || (self.method == "POST" && self.target.contains("uploadId="))
    }

    /// Whether it tries out an S3 store's conditions.
    pub fn is_probe(&self) -> bool {
        self.target.contains(".drivelift-conditions-probe")
    }
}

pub enum Action {
    Pass,
    /// Leaves it to the store to check the body's MD5.
    PassUnchecked,
    Delay(Duration),
    /// Passes the request on once this has returned. Other requests go on meanwhile.
    After(Box<dyn FnOnce()>),
    /// Answers with this status and body, in the store's place.
    Answer(u16, String),
    /// Closes the connection without passing the request on.
    Cut,
    /// Passes the request on, and closes the connection instead of replying.
    LoseReply,
    /// Sends only half of the reply.
    CutReply,
    /// Flips a bit of the request's body.
    Corrupt,
    /// Rewrites the request's line and headers, which must not be signed.
    EditRequest(Edit),
    /// Rewrites the reply's status line and headers.
    EditReply(Edit),
    /// Answers with this status, these header lines and this body.
    AnswerWith(u16, String, String),
}

type Edit = Box<dyn FnOnce(&str) -> String>;

impl Action {
    pub fn edit_request(edit: impl FnOnce(&str) -> String + 'static) -> Self {
        Self::EditRequest(Box::new(edit))
    }

    pub fn edit_reply(edit: impl FnOnce(&str) -> String + 'static) -> Self {
        Self::EditReply(Box::new(edit))
    }

    /// Adds header lines to the reply, in place of any with the same names.
    pub fn with_headers(lines: &'static [&'static str]) -> Self {
        let names: Vec<_> = lines.iter().map(|line| line.split(':').next().unwrap()).collect();
        Self::edit_reply(move |head| {
            without(head, &names).replacen("\r\n", &format!("\r\n{}\r\n", lines.join("\r\n")), 1)
        })
    }

    pub fn error(status: u16, code: &str) -> Self {
        Self::Answer(
            status,
            format!("<Error><Code>{code}</Code><Message>injected</Message></Error>"),
        )
    }
}

/// A head without the headers of these names.
pub fn without(head: &str, names: &[&str]) -> String {
    let is_named = |line: &str| names.contains(&&*line.split(':').next().unwrap().to_lowercase());
    head.split_inclusive("\r\n").filter(|line| !is_named(line)).collect()
}

type Rule = Box<dyn FnMut(&Seen) -> Action + Send>;

struct Shared {
    upstream: AtomicU16,
    rule: Mutex<Rule>,
    passed: Mutex<Vec<Seen>>,
    /// Held for reading by each request that is with the store.
    in_flight: std::sync::RwLock<()>,
    committing: Mutex<()>,
    is_closed: AtomicBool,
    disturbed: AtomicUsize,
}

pub struct Proxy {
    pub port: u16,
    shared: Arc<Shared>,
}

impl Proxy {
    pub fn start(upstream: u16, rule: impl FnMut(&Seen) -> Action + Send + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (passed, in_flight, committing, is_closed, disturbed) = Default::default();
        let shared = Arc::new(Shared {
            upstream: upstream.into(),
            rule: Mutex::new(Box::new(rule)),
            passed,
            in_flight,
            committing,
            is_closed,
            disturbed,
        });
        let proxy = Self { port: listener.local_addr().unwrap().port(), shared: shared.clone() };
        std::thread::spawn(move || {
            for client in
                listener.incoming().flatten().take_while(|_| !shared.is_closed.load(SeqCst))
            {
                let shared = shared.clone();
                std::thread::spawn(move || shared.relay(client));
            }
        });
        proxy
    }

    pub fn set_rule(&self, rule: impl FnMut(&Seen) -> Action + Send + 'static) {
        *self.shared.rule.lock().unwrap() = Box::new(rule);
    }

    /// How many requests the rule has not simply passed on. With none, a test has tried nothing.
    pub fn disturbed(&self) -> usize {
        self.shared.disturbed.load(SeqCst)
    }

    /// Passes later requests to another port.
    pub fn redirect(&self, upstream: u16) {
        self.shared.upstream.store(upstream, SeqCst);
    }

    /// The requests that the store has answered, once it has answered all.
    pub fn passed(&self) -> Vec<Seen> {
        let _quiet = self.shared.in_flight.write().unwrap();
        self.shared.passed.lock().unwrap().clone()
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.shared.is_closed.store(true, SeqCst);
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

impl Shared {
    /// Serves one request, and closes the connection.
    fn relay(&self, mut client: TcpStream) -> io::Result<()> {
        let (seen, mut head, mut body) = read_request(&mut BufReader::new(&client))?;
        let mut action = (self.rule.lock().unwrap())(&seen);
        self.disturbed.fetch_add(usize::from(!matches!(action, Action::Pass)), SeqCst);
        let _busy = self.in_flight.read().unwrap();
        if matches!(action, Action::Corrupt) && !body.is_empty() {
            body[0] ^= 1;
        }
        let is_blob_write = !body.is_empty()
            && !seen.header("content-type").is_some_and(|it| it.contains("form-urlencoded"))
            && !matches!(action, Action::PassUnchecked);
        if is_blob_write && seen.header("content-md5") != Some(&Md5::of(&body).to_base64()) {
            action = Action::error(
                400,
                if seen.header("x-ms-version").is_some() { "Md5Mismatch" } else { "BadDigest" },
            );
        }
        match action {
            Action::Cut => return Ok(()),
            Action::Delay(pause) => std::thread::sleep(pause),
            Action::After(wait) => {
                wait();
                action = Action::Pass;
            }
            Action::Answer(status, text) => return answer(client, &seen, status, "", &text),
            Action::AnswerWith(status, headers, text) => {
                return answer(client, &seen, status, &headers, &text);
            }
            Action::EditRequest(edit) => (head, action) = (edit(&head), Action::Pass),
            _ => {}
        }
        let _alone = seen.is_commit().then(|| self.committing.lock().unwrap());
        let mut store = TcpStream::connect(("127.0.0.1", self.upstream.load(SeqCst)))?;
        // A store may refuse a request without reading all of its body.
        let sent = store.write_all(&[head.as_bytes(), &body].concat());
        let reply = read_reply(&mut BufReader::new(store), &seen)
            .map_err(|error| sent.err().unwrap_or(error))?;
        self.passed.lock().unwrap().push(seen);
        match action {
            Action::LoseReply => Ok(()),
            Action::CutReply => client.write_all(&reply[..reply.len() / 2]),
            Action::EditReply(edit) => {
                let end = reply.windows(4).position(|bytes| bytes == b"\r\n\r\n").unwrap() + 4;
                client.write_all(edit(&String::from_utf8_lossy(&reply[..end])).as_bytes())?;
                client.write_all(&reply[end..])
            }
            _ => client.write_all(&reply),
        }
    }
}

fn answer(
    mut client: TcpStream,
    to: &Seen,
    status: u16,
    headers: &str,
    text: &str,
) -> io::Result<()> {
    write!(client, "HTTP/1.1 {status} X\r\nconnection: close\r\n{headers}")?;
    // Azure gives an error's code in a header too, since a reply to HEAD has no body.
    if let (Some(code), Some(_)) = (text.split("<Code>").nth(1), to.header("x-ms-version")) {
        write!(client, "x-ms-error-code: {}\r\n", code.split('<').next().unwrap())?;
    }
    write!(client, "content-length: {}\r\n\r\n", text.len())?;
    client.write_all(if to.method == "HEAD" { b"" } else { text.as_bytes() })
}

fn read_head(reader: &mut impl BufRead) -> io::Result<String> {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        if reader.read_line(&mut head)? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    Ok(head)
}

/// A reply is read by its own framing, since SeaweedFS does not always close a connection when
/// asked to. It is changed to say that ours closes.
fn read_reply(reader: &mut impl BufRead, to: &Seen) -> io::Result<Vec<u8>> {
    let head = without(&read_head(reader)?, &["connection", "keep-alive"]);
    let lower = head.to_lowercase();
    let value = |name: &str| lower.lines().find_map(|line| line.strip_prefix(name)).map(str::trim);
    let mut reply = head.replacen("\r\n", "\r\nconnection: close\r\n", 1).into_bytes();
    if to.method == "HEAD" || matches!(head.split(' ').nth(1), Some("204" | "304")) {
        return Ok(reply);
    }
    if value("transfer-encoding:").is_none() {
        let length = value("content-length:").map_or(u64::MAX, |text| text.parse().unwrap());
        reader.take(length).read_to_end(&mut reply)?;
        return Ok(reply);
    }
    loop {
        let mut line = String::new();
        reader.read_line(&mut line)?;
        let length = u64::from_str_radix(line.trim(), 16).map_err(io::Error::other)?;
        reply.extend(line.as_bytes());
        reader.take(length + 2).read_to_end(&mut reply)?;
        if length == 0 {
            return Ok(reply);
        }
    }
}

fn read_request(reader: &mut impl BufRead) -> io::Result<(Seen, String, Vec<u8>)> {
    let head = read_head(reader)?;
    let mut headers = [httparse::EMPTY_HEADER; 64];
    let mut request = httparse::Request::new(&mut headers);
    request.parse(head.as_bytes()).map_err(io::Error::other)?;
    let pair = |header: &httparse::Header<'_>| {
        (header.name.to_lowercase(), String::from_utf8_lossy(header.value).into_owned())
    };
    let (method, target) = (request.method.unwrap().to_owned(), request.path.unwrap().to_owned());
    let mut seen = Seen {
        method,
        target,
        headers: request.headers.iter().map(pair).collect(),
        body: String::new(),
        length: 0,
    };

    seen.length = seen.header("content-length").map_or(0, |length| length.parse().unwrap());
    let mut body = vec![0; seen.length];
    reader.read_exact(&mut body)?;
    if body.len() < 64 << 10 {
        seen.body = String::from_utf8_lossy(&body).into_owned();
    }
    Ok((seen, head, body))
}
