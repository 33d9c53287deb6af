//! One request and its reply, as messages, whichever way they travel.

use std::io::Read;
use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::Error;
use bytes::{Buf, BufMut, Bytes, BytesMut};
use cobra_shared::event::Client;
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper::header::{self, HeaderMap, HeaderValue};
use hyper::http::{request, response};
use hyper::{Response, StatusCode};
use serde_json::json;

use super::message::{Field, Message};
use super::upstream::Upstream;
use crate::config::Protocol;

pub type Body = UnsyncBoxBody<Bytes, Error>;

/// The most that one reply of the database may hold.
const MAX_REPLY: usize = 1 << 30;
const GRPC_HEADER: usize = 5;

/// gRPC's status codes, which both APIs use over plain HTTP too.
pub mod code {
    pub const NAMES: [&str; 17] = [
        "OK",
        "CANCELLED",
        "UNKNOWN",
        "INVALID_ARGUMENT",
        "DEADLINE_EXCEEDED",
        "NOT_FOUND",
        "ALREADY_EXISTS",
        "PERMISSION_DENIED",
        "RESOURCE_EXHAUSTED",
        "FAILED_PRECONDITION",
        "ABORTED",
        "OUT_OF_RANGE",
        "UNIMPLEMENTED",
        "INTERNAL",
        "UNAVAILABLE",
        "DATA_LOSS",
        "UNAUTHENTICATED",
    ];
    pub const UNKNOWN: i64 = 2;
    pub const PERMISSION_DENIED: i64 = 7;
    pub const RESOURCE_EXHAUSTED: i64 = 8;
    pub const UNIMPLEMENTED: i64 = 12;
    pub const UNAVAILABLE: i64 = 14;
    /// After these, the request certainly had no effect.
    pub const REJECTIONS: [i64; 9] = [3, 5, 6, 7, 9, 10, 11, 12, 16];
}

#[derive(Clone, Copy, PartialEq)]
pub enum Wire {
    Json,
    Protobuf,
    Grpc,
}

impl Wire {
    pub fn of(headers: &HeaderMap) -> Wire {
        match text(headers, "content-type").to_ascii_lowercase() {
            kind if kind.starts_with("application/grpc") => Wire::Grpc,
            kind if kind.contains("protobuf") => Wire::Protobuf,
            _ => Wire::Json,
        }
    }
}

pub fn text<'a>(headers: &'a HeaderMap, name: &str) -> &'a str {
    headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
}

pub fn whole(bytes: Bytes) -> Body {
    Full::new(bytes).map_err(|never| match never {}).boxed_unsync()
}

/// Why a body yields no message.
pub enum Unread {
    TooLarge,
    Undecodable,
}

fn inflate(bytes: Bytes, encoding: &str, limit: usize) -> Result<Bytes, Unread> {
    let reader: Box<dyn Read> = match encoding {
        "" | "identity" => return Ok(bytes),
        "gzip" => Box::new(flate2::read::MultiGzDecoder::new(&bytes[..])),
        "deflate" => Box::new(flate2::read::ZlibDecoder::new(&bytes[..])),
        _ => return Err(Unread::Undecodable),
    };
    let mut plain = Vec::new();
    reader.take(limit as u64 + 1).read_to_end(&mut plain).map_err(|_| Unread::Undecodable)?;
    if plain.len() > limit { Err(Unread::TooLarge) } else { Ok(plain.into()) }
}

/// The one message that a body holds.
pub fn decode(mut bytes: Bytes, headers: &HeaderMap, wire: Wire, limit: usize) -> Result<Message, Unread> {
    let mut encoding = text(headers, "content-encoding");
    if wire == Wire::Grpc {
        let compressed = bytes.try_get_u8().is_ok_and(|flag| flag == 1);
        bytes
            .try_get_u32()
            .ok()
            .filter(|&length| length as usize == bytes.len())
            .ok_or(Unread::Undecodable)?;
        encoding = if compressed { text(headers, "grpc-encoding") } else { "" };
    }
    Message::decode(inflate(bytes, encoding, limit)?, wire == Wire::Json).ok_or(Unread::Undecodable)
}

fn encode(message: &Message, wire: Wire) -> Bytes {
    let bytes = message.encode();
    if wire != Wire::Grpc {
        return bytes;
    }
    let mut framed = BytesMut::with_capacity(GRPC_HEADER + bytes.len());
    framed.put_u8(0);
    framed.put_u32(bytes.len() as u32);
    framed.put(bytes);
    framed.freeze()
}

pub fn streamed(body: Incoming) -> Body {
    body.map_err(Into::into).boxed_unsync()
}

/// A body, up to a limit, and its trailers.
pub async fn collect(mut body: Incoming, limit: usize) -> Result<(Bytes, Option<HeaderMap>), Unread> {
    if hyper::body::Body::size_hint(&body).lower() > limit as u64 {
        return Err(Unread::TooLarge);
    }
    let (mut bytes, mut trailers) = (BytesMut::new(), None);
    while let Some(frame) = body.frame().await {
        match frame.map_err(|_| Unread::Undecodable)?.into_data() {
            Ok(data) if bytes.len() + data.len() > limit => return Err(Unread::TooLarge),
            Ok(data) => bytes.put(data),
            Err(frame) => trailers = frame.into_trailers().ok(),
        }
    }
    Ok((bytes.freeze(), trailers))
}

pub struct Reply {
    head: response::Parts,
    body: Bytes,
    trailers: Option<HeaderMap>,
    wire: Wire,
    /// What the database answered; `None` if it did not succeed.
    pub message: Option<Message>,
    /// Otherwise its status code, and its words.
    pub code: i64,
    pub error: String,
}

impl Reply {
    /// Whether the request certainly had no effect.
    pub fn is_rejection(&self) -> bool {
        self.message.is_none() && code::REJECTIONS.contains(&self.code)
    }

    pub fn into_response(mut self) -> Response<Body> {
        if let Some(message) = &self.message {
            self.body = encode(message, self.wire);
            ["content-length", "content-encoding"]
                .into_iter()
                .for_each(|name| _ = self.head.headers.remove(name));
        }
        let body = match self.trailers {
            None => whole(self.body),
            Some(trailers) => StreamBody::new(futures_util::stream::iter(
                [Frame::data(self.body), Frame::trailers(trailers)].map(Ok),
            ))
            .boxed_unsync(),
        };
        Response::from_parts(self.head, body)
    }
}

/// A client's request, less its body.
pub struct Call {
    pub head: request::Parts,
    pub wire: Wire,
    pub client: Client,
    pub upstream: Arc<Upstream>,
    /// The proxy's own end of the connection.
    pub local: SocketAddr,
    pub over_tls: bool,
}

impl Call {
    /// Sends a message in place of the client's, with its headers and so its credentials.
    pub async fn send(&self, message: &Message) -> Reply {
        self.send_to(self.head.uri.path_and_query().map_or("/", |path| path.as_str()), message).await
    }

    pub async fn send_to(&self, path: &str, message: &Message) -> Reply {
        let mut headers = self.head.headers.clone();
        ["content-length", "content-encoding", "grpc-encoding"]
            .into_iter()
            .for_each(|name| _ = headers.remove(name));
        self.send_bytes(path, headers, encode(message, self.wire)).await
    }

    pub async fn send_bytes(&self, path: &str, mut headers: HeaderMap, bytes: Bytes) -> Reply {
        ["accept-encoding", "grpc-accept-encoding", "expect"]
            .into_iter()
            .for_each(|name| _ = headers.remove(name));
        let (head, body) =
            match self.upstream.request(self.head.method.clone(), path, headers, whole(bytes)).await {
                Ok(response) => response.into_parts(),
                Err(error) => return self.refusal(code::UNAVAILABLE, &format!("{error:#}")),
            };
        let Ok((body, trailers)) = collect(body, MAX_REPLY).await else {
            return self.refusal(code::UNAVAILABLE, "the database's reply was cut short, or too large");
        };
        let (status, wire) = (trailers.as_ref().unwrap_or(&head.headers), Wire::of(&head.headers));
        let decoded = decode(body.clone(), &head.headers, wire, MAX_REPLY).ok();
        let (code, error) = match (wire, &decoded) {
            (Wire::Grpc, _) => (
                text(status, "grpc-status").parse().unwrap_or(code::UNKNOWN),
                text(status, "grpc-message").to_owned(),
            ),
            _ if head.status == StatusCode::OK => (0, String::new()),
            (_, Some(outer)) => {
                // Google's JSON nests the status, and puts the HTTP status where the code would be.
                let nested = outer.child(Field(0, "error"));
                let code = nested.as_ref().map_or_else(
                    || outer.int(Field(1, "code")),
                    |status| status.choice(Field(0, "status"), &code::NAMES),
                );
                (
                    Some(code).filter(|&code| code != 0).unwrap_or(code::UNKNOWN),
                    nested.as_ref().unwrap_or(outer).text(Field(2, "message")),
                )
            }
            (_, None) => (code::UNKNOWN, String::new()),
        };
        Reply { head, body, trailers, wire, message: decoded.filter(|_| code == 0), code, error }
    }

    /// An error of the proxy's own, in the form that the API gives its errors.
    pub fn refusal(&self, code: i64, cause: &str) -> Reply {
        let error = format!("cobra: {cause}");
        let (mut head, ()) = Response::new(()).into_parts();
        let status = match code {
            code::RESOURCE_EXHAUSTED => StatusCode::PAYLOAD_TOO_LARGE,
            code::UNIMPLEMENTED => StatusCode::NOT_IMPLEMENTED,
            _ => StatusCode::SERVICE_UNAVAILABLE,
        };
        let (kind, body) = match (self.wire, self.upstream.protocol) {
            (Wire::Grpc, _) => {
                let escaped = percent_encoding::utf8_percent_encode(
                    &error.replace('%', "%25"),
                    percent_encoding::CONTROLS,
                )
                .to_string();
                head.headers.insert("grpc-status", code.into());
                HeaderValue::try_from(escaped)
                    .into_iter()
                    .for_each(|message| _ = head.headers.insert("grpc-message", message));
                ("application/grpc", Bytes::new())
            }
            (Wire::Protobuf, _) => (
                "application/x-protobuf",
                Message::Binary(Vec::new())
                    .set_int(Field(1, "code"), code)
                    .set_text(Field(2, "message"), &error)
                    .encode(),
            ),
            (Wire::Json, Protocol::Etcd) => (
                "application/json",
                json!({"error": error, "message": error, "code": code}).to_string().into(),
            ),
            (Wire::Json, _) => {
                let name = code::NAMES.get(code as usize);
                (
                    "application/json",
                    json!({"error": {"code": status.as_u16(), "message": error, "status": name}})
                        .to_string()
                        .into(),
                )
            }
        };
        head.status = if self.wire == Wire::Grpc { StatusCode::OK } else { status };
        head.headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(kind));
        Reply { head, body, trailers: None, wire: self.wire, message: None, code, error }
    }
}

/// Changes each message of a streamed reply as it passes. In JSON, each is a line.
pub fn edit_stream(response: Response<Incoming>, change: fn(&mut Message)) -> Response<Body> {
    let (mut head, body) = response.into_parts();
    head.headers.remove(header::CONTENT_LENGTH);
    let (wire, headers) = (Wire::of(&head.headers), head.headers.clone());
    let next_message = move |buffer: &mut BytesMut, ended: bool| -> Option<Bytes> {
        let length = match wire {
            Wire::Grpc => buffer
                .get(1..GRPC_HEADER)
                .map(|mut length| GRPC_HEADER + length.get_u32() as usize)
                .filter(|&size| size <= buffer.len()),
            _ => memchr::memchr(b'\n', buffer).map(|end| end + 1),
        };
        let raw = buffer.split_to(length.or((ended && !buffer.is_empty()).then_some(buffer.len()))?).freeze();
        let Ok(mut message) = decode(raw.clone(), &headers, wire, MAX_REPLY) else { return Some(raw) };
        if wire == Wire::Grpc {
            change(&mut message);
            return Some(encode(&message, wire));
        }
        message.edit(Field(0, "result"), change);
        Some([&message.encode()[..], b"\n"].concat().into())
    };
    let frames = futures_util::stream::try_unfold(
        (body, BytesMut::new(), false),
        move |(mut body, mut buffer, mut ended)| {
            let next_message = next_message.clone();
            async move {
                loop {
                    if let Some(message) = next_message(&mut buffer, ended) {
                        return Ok::<_, Error>(Some((Frame::data(message), (body, buffer, ended))));
                    }
                    match if ended {
                        return Ok(None);
                    } else {
                        body.frame().await.transpose()?.map(Frame::into_data)
                    } {
                        Some(Ok(_)) if buffer.len() > MAX_REPLY => {
                            return Err(Error::msg("a streamed message is too large"));
                        }
                        Some(Ok(data)) => buffer.put(data),
                        Some(Err(trailers)) => return Ok(Some((trailers, (body, buffer, ended)))),
                        None => ended = true,
                    }
                }
            }
        },
    );
    Response::from_parts(head, StreamBody::new(frames).boxed_unsync())
}
