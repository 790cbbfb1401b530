//! Says which way a request went, and where that failed.

use http::Uri;
use hyper_util::client::proxy::matcher::Matcher;
use object_store::client::{HttpError, HttpErrorKind};
use transfer_engine::backend::{BackendError, ErrorKind};

use crate::cause::root_cause;

/// The proxy that requests to `uri` go through, in words that leave out its password.
pub(crate) fn proxy_for(uri: &Uri) -> Option<String> {
    let proxy = Matcher::from_system().intercept(uri)?;
    let scheme = uri.scheme_str()?;
    let names = [scheme, "all"].map(|start| format!("{start}_proxy"));
    let mut names = names.into_iter().flat_map(|name| [name.to_uppercase(), name]);
    let host = host_of(proxy.uri());
    Some(match names.find(|name| std::env::var_os(name).is_some()) {
        Some(variable) => format!("the proxy {host} that {variable} names"),
        None => format!("the proxy {host} of the system's settings"),
    })
}

fn host_of(uri: &Uri) -> String {
    let host = uri.host().unwrap_or_default();
    uri.port().map_or_else(|| host.to_owned(), |port| format!("{host}:{port}"))
}

fn route(uri: &Uri) -> String {
    match proxy_for(uri) {
        Some(proxy) => format!("{} through {proxy}", host_of(uri)),
        None => host_of(uri),
    }
}

pub(super) fn failed(uri: &Uri, error: &HttpError) -> BackendError {
    let cause = root_cause(error);
    if error.kind() != HttpErrorKind::Connect {
        let message = format!("the connection to {} failed: {cause}", route(uri));
        return BackendError::new(ErrorKind::Transient, message);
    }
    let message = match proxy_for(uri) {
        Some(proxy) => format!("cannot connect through {proxy}: {cause}"),
        None => format!("cannot connect to {}: {cause}; check the endpoint", host_of(uri)),
    };
    BackendError::new(ErrorKind::Unreachable, message)
}

pub(super) fn stalled(uri: &Uri) -> BackendError {
    BackendError::new(ErrorKind::Transient, format!("the connection to {} stalled", route(uri)))
}
