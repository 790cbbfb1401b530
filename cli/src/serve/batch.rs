//! Blob Batch: many requests in one multipart body, each judged and answered on its own.

use axum::body::Body;
use axum::http::request::Parts;
use axum::http::{Request, StatusCode};
use futures::{StreamExt, stream};

use super::address::Address;
use super::auth::own_grant;
use super::call::Call;
use super::error::{ApiError, Result};
use super::grant::Grant;
use super::headers::{new_id, with_common_headers};
use super::operation::{Operation, admit};
use super::reply::Reply;
use super::spool::spooled_if_long;
use super::{sas, write};

const MAX_REQUESTS: usize = 256;
const MAX_LENGTH: u64 = 4 << 20;
const MAX_HEADERS: usize = 64;
const REQUESTS_AT_ONCE: usize = 16;

/// One of the requests in a batch.
struct Part {
    /// The client's name for it, which the answer repeats.
    id: Option<String>,
    head: Parts,
}

pub(super) async fn perform(call: &Call<'_>, address: &Address, grant: &Grant) -> Result<Reply> {
    let boundary = call.header("content-type").and_then(boundary_of);
    let boundary = boundary.ok_or_else(|| ApiError::bad_header("content-type"))?;
    let (body, _) = call.gather(call.content_length(MAX_LENGTH)?).await?;
    let _share = call.server.buffers.for_parsed(&body).await;
    // Nothing is done unless all of the batch can be read.
    let parts = read_parts(call, &String::from_utf8_lossy(&body), boundary)?;
    drop(body);

    let answers = stream::iter(parts).map(|part| answer(call, address, grant, part));
    let answers: Vec<_> = answers.buffered(REQUESTS_AT_ONCE).collect().await;
    let boundary = format!("batchresponse_{}", new_id());
    let mut text = String::new();
    for answer in answers {
        text += &format!("--{boundary}\r\n{answer}");
    }
    // Azure's C++ SDK takes a final line break for the start of another part.
    text += &format!("--{boundary}--");
    let reply = Reply::new(StatusCode::ACCEPTED)
        .header("content-type", format!("multipart/mixed; boundary={boundary}"))
        .body(text);
    spooled_if_long(reply).await
}

fn boundary_of(content_type: &str) -> Option<&str> {
    let (kind, parameters) = content_type.split_once(';')?;
    let boundary = parameters.split(';').find_map(|part| part.trim().strip_prefix("boundary="))?;
    let boundary = boundary.trim_matches('"');
    let is_valid = kind.trim().eq_ignore_ascii_case("multipart/mixed") && !boundary.is_empty();
    if is_valid { Some(boundary) } else { None }
}

fn read_parts(call: &Call<'_>, body: &str, boundary: &str) -> Result<Vec<Part>> {
    let invalid = |why: String| ApiError::new(400, "InvalidInput", why);
    let delimiter = format!("--{boundary}");
    let Some((body, _)) = body.split_once(&format!("{delimiter}--")) else {
        return Err(invalid("the batch lacks its closing boundary".into()));
    };
    let mut parts = Vec::new();
    for text in body.split(&delimiter).skip(1) {
        if parts.len() == MAX_REQUESTS {
            let message = format!("a batch may have at most {MAX_REQUESTS} requests");
            return Err(ApiError::new(400, "ExceedsMaxBatchRequestCount", message));
        }
        let part = read_part(call, text);
        parts.push(part.ok_or_else(|| {
            invalid(format!("part {} of the batch is no HTTP request", parts.len() + 1))
        })?);
    }
    if parts.is_empty() {
        return Err(invalid("the batch is empty".into()));
    }
    Ok(parts)
}

fn read_part(call: &Call<'_>, text: &str) -> Option<Part> {
    // Clients differ in how many line breaks they leave before the next boundary.
    let text = format!("{}\r\n\r\n", text.trim());
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let httparse::Status::Complete((length, headers)) =
        httparse::parse_headers(text.as_bytes(), &mut headers).ok()?
    else {
        return None;
    };
    let id = headers.iter().find(|header| header.name.eq_ignore_ascii_case("content-id"));
    let id = id.map(|header| String::from_utf8_lossy(header.value).into_owned());

    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut request = httparse::Request::new(&mut headers);
    if request.parse(&text.as_bytes()[length..]).ok()?.is_partial() {
        return None;
    }
    let mut builder = Request::builder().method(request.method?).uri(request.path?);
    for header in request.headers.iter().filter(|header| !header.name.eq_ignore_ascii_case("host"))
    {
        builder = builder.header(header.name, header.value);
    }
    let builder = builder.header("host", call.header("host").unwrap_or_default());
    let (mut head, ()) = builder.body(()).ok()?.into_parts();
    head.extensions = call.head.extensions.clone();
    Some(Part { id, head })
}

async fn answer(batch: &Call<'_>, scope: &Address, grant: &Grant, part: Part) -> String {
    let (call, request_id) = (Call::new(batch.server, &part.head, Body::empty()), new_id());
    let reply = perform_part(batch, scope, grant, &call).await;
    let reply = reply.unwrap_or_else(|error| error.into_reply(&request_id, &part.head.method));
    let reply = with_common_headers(reply, batch.header("x-ms-version"), &part.head, request_id);
    let id = part.id.map_or(String::new(), |id| format!("Content-ID: {id}\r\n"));
    format!("Content-Type: application/http\r\n{id}\r\n{}", reply.into_text().await)
}

async fn perform_part(
    batch: &Call<'_>,
    scope: &Address,
    batch_grant: &Grant,
    call: &Call<'_>,
) -> Result<Reply> {
    // Where the account is in the batch's path, some clients leave it out of these.
    let with_account = format!("/{}{}", call.server.account, call.head.uri.path());
    let address =
        Address::of(call).or_else(|_| Address::parse(call, &with_account, &call.query))?;
    if !scope.container.is_empty() && scope.container != address.container {
        return Err(ApiError::new(400, "InvalidInput", "the blob is not in the batch's container"));
    }
    let grant = match (own_grant(call, &address)?, batch_grant) {
        (Some(grant), _) => grant,
        (None, Grant::Owner) => Grant::Owner,
        (None, _) => sas::check(batch, &batch.query, &address)?,
    };
    match admit(call, &address, &grant)? {
        Operation::DeleteBlob => write::delete(call, address.path()?).await,
        _ => Err(ApiError::unsupported("anything but Delete Blob in a batch")),
    }
}
