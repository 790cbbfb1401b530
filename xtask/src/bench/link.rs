//! A proxy on loopback that makes a server seem far away, or its link slow.
//!
//! Each request waits one round trip, and a new connection one more. TCP's windows and losses are
//! not modelled.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{sleep, spawn};
use std::time::{Duration, Instant};

use anyhow::Result;

/// Hundreds of clients connect at once, and one that is turned away waits a second.
const BACKLOG: i32 = 4096;

#[derive(Clone, Copy)]
pub struct Quality {
    pub round_trip: Duration,
    /// For each direction, shared by all connections.
    pub bits_per_second: Option<u64>,
}

pub struct Link {
    pub port: u16,
    shared: Arc<Shared>,
}

struct Shared {
    quality: Quality,
    /// When each direction has sent all that it was given.
    free_at: [Mutex<Instant>; 2],
    requests: AtomicU64,
    is_closed: AtomicBool,
}

#[derive(Clone, Copy, PartialEq)]
enum Direction {
    Up,
    Down,
}

impl Link {
    pub fn to(server_port: u16, quality: Quality) -> Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        socket2::SockRef::from(&listener).listen(BACKLOG)?;
        let shared = Arc::new(Shared {
            quality,
            free_at: [Instant::now(); 2].map(Mutex::new),
            requests: AtomicU64::new(0),
            is_closed: AtomicBool::new(false),
        });
        let link = Self { port: listener.local_addr()?.port(), shared: shared.clone() };
        spawn(move || {
            for client in listener.incoming().flatten() {
                if shared.is_closed.load(SeqCst) {
                    return;
                }
                let shared = shared.clone();
                spawn(move || shared.connect(&client, server_port));
            }
        });
        Ok(link)
    }

    /// The requests since this was last asked.
    pub fn take_requests(&self) -> u64 {
        self.shared.requests.swap(0, SeqCst)
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.shared.is_closed.store(true, SeqCst);
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

impl Shared {
    fn connect(&self, client: &TcpStream, server_port: u16) -> io::Result<()> {
        sleep(self.quality.round_trip);
        let server = &TcpStream::connect(("127.0.0.1", server_port))?;
        let is_answered = &AtomicBool::new(true);
        let relay = |from, to: &TcpStream, direction| {
            let _ = self.relay(from, to, direction, is_answered);
            let _ = to.shutdown(Shutdown::Write);
        };
        std::thread::scope(|scope| {
            scope.spawn(|| relay(server, client, Direction::Down));
            relay(client, server, Direction::Up);
        });
        Ok(())
    }

    fn relay(
        &self,
        mut from: &TcpStream,
        mut to: &TcpStream,
        direction: Direction,
        is_answered: &AtomicBool,
    ) -> io::Result<()> {
        to.set_nodelay(true)?;
        // Short pieces let the connections of a slow link take turns.
        let mut buffer =
            vec![0; if self.quality.bits_per_second.is_some() { 8 << 10 } else { 256 << 10 }];
        loop {
            let length = from.read(&mut buffer)?;
            if length == 0 {
                return Ok(());
            }
            if is_answered.swap(direction == Direction::Down, SeqCst) && direction == Direction::Up
            {
                self.requests.fetch_add(1, SeqCst);
                sleep(self.quality.round_trip);
            }
            self.wait_for_room(direction, length);
            to.write_all(&buffer[..length])?;
        }
    }

    fn wait_for_room(&self, direction: Direction, bytes: usize) {
        let Some(rate) = self.quality.bits_per_second else { return };
        let mut free_at =
            self.free_at[direction as usize].lock().unwrap_or_else(PoisonError::into_inner);
        *free_at =
            free_at.max(Instant::now()) + Duration::from_secs_f64(8.0 * bytes as f64 / rate as f64);
        let wait = free_at.saturating_duration_since(Instant::now());
        drop(free_at);
        sleep(wait);
    }
}
