//! Says which way a request went, and where that failed.

use http::Uri;
use hyper_util::client::proxy::matcher::Matcher;
use object_store::client::{HttpError, HttpErrorKind};
use transfer_engine::backend::{BackendError, ErrorKind};

/// The proxy that requests to `uri` go through, in words that leave out its password.
pub(crate) fn proxy_for(uri: &Uri) -> Option<String> {
    let proxy = Matcher::from_env().intercept(uri)?;
    let scheme = uri.scheme_str()?;
    let names = [format!("{}_PROXY", scheme.to_uppercase()), format!("{scheme}_proxy")];
    let variable = names.into_iter().find(|name| std::env::var_os(name).is_some());
    let variable = variable.unwrap_or_else(|| "all_proxy".to_owned());
    Some(format!("the proxy {} that {variable} names", host_of(proxy.uri())))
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

/// The innermost message, without any URL's query.
pub(crate) fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    let root = std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error);
    root.to_string().split('?').next().unwrap_or_default().to_owned()
}
