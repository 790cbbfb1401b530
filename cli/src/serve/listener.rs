//! Connections: their number, their idle time, TLS, and the end.

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use axum::{Extension, Router};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, oneshot};
use tokio::time::{sleep, timeout};
use tokio_io_timeout::TimeoutStream;

use super::closing::{Closer, Closing};
use super::server::Peer;
use crate::args::ServeArgs;
use crate::output::Console;
use crate::signals::on_signal;

/// How long requests under way may take to finish after a signal.
const GRACE: Duration = Duration::from_secs(30);
/// The most that a request's head, or one read of its body, may take.
const READ_BUFFER: usize = 256 << 10;

pub(super) struct Listener {
    pub address: SocketAddr,
    socket: TcpListener,
    tls: Option<tls::Acceptor>,
    slots: Arc<Semaphore>,
    idle_timeout: Duration,
    stop: oneshot::Receiver<()>,
}

impl Listener {
    pub async fn bind(args: &ServeArgs, console: &Arc<Console>) -> Result<Self> {
        let tls = args
            .tls_cert
            .as_deref()
            .zip(args.tls_key.as_deref())
            .map(|(chain, key)| tls::load(chain, key))
            .transpose()?;
        let socket = TcpListener::bind(&args.listen).await;
        let socket = socket.with_context(|| {
            format!("cannot listen on {} (give --listen HOST:PORT)", args.listen)
        })?;
        let (signal, stop) = oneshot::channel();
        on_signal(console.clone(), move || _ = signal.send(()))?;
        Ok(Self {
            address: socket.local_addr()?,
            socket,
            tls,
            slots: Arc::new(Semaphore::new(args.max_connections.into())),
            idle_timeout: Duration::from_secs(args.idle_timeout.into()),
            stop,
        })
    }

    pub fn is_tls(&self) -> bool {
        self.tls.is_some()
    }

    /// Serves until a signal, and then lets the requests under way finish.
    pub async fn serve(mut self, router: Router) {
        let closer = Closer::default();
        loop {
            let accept = async {
                let accepted = self.socket.accept().await;
                (closer.free_slot(&self.slots).await, accepted)
            };
            let (slot, accepted) = tokio::select! {
                next = accept => next,
                _ = &mut self.stop => break,
            };
            let Ok((stream, peer)) = accepted else {
                // Most likely there are no file descriptors left, until a connection ends.
                sleep(Duration::from_millis(100)).await;
                continue;
            };
            let router = router.clone().layer(Extension(Peer(peer.ip().to_canonical())));
            let (router, closing) = closer.watch(router);
            let connection = connect(stream, self.tls.clone(), self.idle_timeout, router, closing);
            tokio::spawn(async move {
                connection.await;
                drop(slot);
            });
        }
        drop(self.socket);
        let _ = timeout(GRACE, closer.close_all()).await;
    }
}

async fn connect(
    stream: TcpStream,
    tls: Option<tls::Acceptor>,
    idle: Duration,
    router: Router,
    closing: Closing,
) {
    let _ = stream.set_nodelay(true);
    let mut stream = TimeoutStream::new(stream);
    stream.set_write_timeout(Some(idle));
    let stream = Box::pin(stream);
    match tls {
        None => speak_http(stream, idle, router, closing).await,
        Some(tls) => {
            if let Ok(Ok(stream)) = timeout(idle, tls.accept(stream)).await {
                speak_http(stream, idle, router, closing).await;
            }
        }
    }
}

async fn speak_http(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    idle: Duration,
    router: Router,
    mut closing: Closing,
) {
    let mut http = hyper::server::conn::http1::Builder::new();
    // 8 KiB of metadata can make far more headers than the usual limit of 100.
    http.timer(TokioTimer::new())
        .header_read_timeout(idle)
        .max_buf_size(READ_BUFFER)
        .max_headers(4096);
    let mut connection =
        pin!(http.serve_connection(TokioIo::new(stream), TowerToHyperService::new(router)));
    tokio::select! {
        _ = &mut connection => return,
        () = closing.asked() => connection.as_mut().graceful_shutdown(),
    }
    let _ = connection.await;
}

#[cfg(feature = "serve-tls")]
mod tls {
    use std::path::Path;

    use anyhow::{Context, Result, anyhow};
    pub use tokio_rustls::TlsAcceptor as Acceptor;
    use tokio_rustls::rustls::ServerConfig;
    use tokio_rustls::rustls::crypto::aws_lc_rs;
    use tokio_rustls::rustls::pki_types::pem::PemObject;
    use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};

    pub fn load(chain: &Path, key: &Path) -> Result<Acceptor> {
        let certificates = CertificateDer::pem_file_iter(chain).and_then(Iterator::collect);
        let certificates = certificates
            .with_context(|| format!("cannot read the certificate {}", chain.display()))?;
        // The parser's own error may quote a line of the key.
        let secret = PrivateKeyDer::from_pem_file(key)
            .map_err(|_| anyhow!("cannot read a PEM private key from {}", key.display()))?;
        let builder = ServerConfig::builder_with_provider(aws_lc_rs::default_provider().into());
        let config = builder
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_single_cert(certificates, secret);
        Ok(std::sync::Arc::new(config.context("the certificate and the key are not a pair")?)
            .into())
    }
}

#[cfg(not(feature = "serve-tls"))]
mod tls {
    use std::path::Path;

    #[derive(Clone)]
    pub enum Acceptor {}

    impl Acceptor {
        pub async fn accept<T>(&self, _: T) -> std::io::Result<T> {
            match *self {}
        }
    }

    pub fn load(_: &Path, _: &Path) -> anyhow::Result<Acceptor> {
        anyhow::bail!("this drivelift was built without the feature serve-tls")
    }
}
