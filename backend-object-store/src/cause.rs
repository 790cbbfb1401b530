//! Words for another crate's error.

/// The innermost message, without any URL's query.
pub(crate) fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    let root = std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error);
    root.to_string().split('?').next().unwrap_or_default().to_owned()
}
