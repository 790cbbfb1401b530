//! Sends the requests of `aws-config`, with the proxy and the certificates of the store's own.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use aws_smithy_runtime_api::client::http::{
    HttpClient, HttpConnector, HttpConnectorFuture, HttpConnectorSettings, SharedHttpConnector,
};
use aws_smithy_runtime_api::client::orchestrator::{HttpRequest, HttpResponse};
use aws_smithy_runtime_api::client::result::ConnectorError;
use aws_smithy_runtime_api::client::runtime_components::RuntimeComponents;
use http::StatusCode;
use transfer_engine::backend::{BackendError, ErrorKind, Result};

use crate::transport::{Expected, Transport};

const USUAL_TIME_LIMIT: Duration = Duration::from_secs(60);

/// Each of its errors is a [`BackendError`], and means that the service is away for now.
#[derive(Clone)]
pub(super) struct TokenClient {
    transport: Arc<Transport>,
    time_limit: Duration,
}

impl TokenClient {
    pub fn new(extra_roots: Option<&[u8]>) -> Result<Self> {
        let transport = Arc::new(Transport::new("https", extra_roots)?);
        Ok(Self { transport, time_limit: USUAL_TIME_LIMIT })
    }

    async fn send(&self, request: HttpRequest) -> Result<HttpResponse> {
        let request = request.try_into_http1x().map_err(outage)?;
        let request = request.map(|body| body.bytes().unwrap_or_default().to_vec().into());
        let host = request.uri().host().unwrap_or_default().to_owned();
        let sending = self.transport.send(request, Expected::Document);
        let reply = tokio::time::timeout(self.time_limit, sending).await;
        let reply = reply.map_err(|_| outage(format!("{host} gave no answer")))??;
        let status = reply.status;
        if status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS {
            return Err(outage(format!("{host} answered {status}")));
        }
        let mut response = HttpResponse::new(status.into(), reply.body.into());
        *response.headers_mut() = reply.headers.try_into().map_err(outage)?;
        Ok(response)
    }
}

fn outage(cause: impl ToString) -> BackendError {
    BackendError::new(ErrorKind::Unreachable, cause.to_string())
}

impl HttpClient for TokenClient {
    /// The services of a machine or a container are given only a few seconds.
    fn http_connector(
        &self,
        settings: &HttpConnectorSettings,
        _: &RuntimeComponents,
    ) -> SharedHttpConnector {
        let time_limit = match (settings.connect_timeout(), settings.read_timeout()) {
            (Some(connecting), Some(reading)) => connecting + reading,
            _ => USUAL_TIME_LIMIT,
        };
        SharedHttpConnector::new(Self { time_limit, ..self.clone() })
    }
}

impl HttpConnector for TokenClient {
    fn call(&self, request: HttpRequest) -> HttpConnectorFuture {
        let client = self.clone();
        HttpConnectorFuture::new(async move {
            client.send(request).await.map_err(|error| ConnectorError::io(error.into()))
        })
    }
}

impl fmt::Debug for TokenClient {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TokenClient").finish_non_exhaustive()
    }
}
