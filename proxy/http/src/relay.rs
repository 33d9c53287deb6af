//! Serves a listener's connections, and hands the requests that matter to a database's API.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use async_trait::async_trait;
use bytes::Bytes;
use cobra_adapter::lending::{self, Ends, Lending};
use cobra_adapter::net::Stream;
use cobra_adapter::tls::Identity;
use cobra_adapter::{Adapter, Arrival, Host, Listener};
use cobra_recorder::lanes::Lanes;
use cobra_shared::event::{Client, Damage, Isolation, Traits};
use cobra_shared::history::Outcome;
use futures_util::future::BoxFuture;
use hyper::body::Incoming;
use hyper::{Method, Request, Response};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use crate::body::{self, Body, Unread, Wire};
use crate::call::{Call, Reply};
use crate::coverage::Reason;
use crate::message::Message;
use crate::stream::Editing;
use crate::unknown::UnknownCall;
use crate::upstream::{ErrorForm, Upstream};
use crate::{status, stream};

/// Above both databases' own limits, so that their errors come through.
const MAX_REQUEST_MB: usize = 32;
const MAX_USER_AGENT: usize = 100;
const CONGESTION_POLL: Duration = Duration::from_millis(20);

/// How an API wants a request handled.
pub enum Route<M> {
    /// As it is.
    Pass,
    /// A stream of replies, each to be changed by this.
    Stream(fn(&mut Message)),
    /// One message each way.
    Unary(M),
    /// One message, which is answered in several.
    Chunked,
    /// It may read or write anything.
    Unknown,
}

/// One database's API.
pub trait Api: Send + Sync + 'static {
    /// The methods that it edits. Their names are the shapes in coverage and reports.
    type Method: Copy + Send + Sync + std::fmt::Debug;

    const ERROR_FORM: ErrorForm;

    fn start(settings: &Listener, lanes: Arc<Lanes>) -> Self;

    fn route(path: &str) -> Route<Self::Method>;

    /// Tags the request, sends it, records what it did, and gives the reply that the client is due.
    fn handle(
        &self,
        method: Self::Method,
        call: &Call,
        request: Message,
    ) -> impl Future<Output = Reply> + Send;

    /// What to do with the chunks that answer this request; `None` if it is not implemented.
    fn follow_chunks(&self, _: &Call, _: Message) -> Option<Box<dyn Editing>> {
        None
    }

    /// Takes the tags out of a response, without knowing the request.
    fn strip(method: Self::Method, response: &mut Message);
}

pub fn shape_of(method: impl std::fmt::Debug) -> cobra_recorder::coverage::Shape {
    format!("{method:?}").into()
}

pub struct Relay<A> {
    api: A,
    upstream: Arc<Upstream>,
    tls: Option<TlsAcceptor>,
    lanes: Arc<Lanes>,
    max_request: usize,
    startup_timeout: Duration,
    /// `None` if the proxy has no identity to lend.
    lending: Option<Lending>,
}

impl<A: Api> Relay<A> {
    pub fn start(settings: &Listener, host: &dyn Host) -> Result<Arc<Relay<A>>> {
        let mut traits = Traits::default();
        traits.lanes = true;
        let audit = settings.name()?;
        let claim = host.open(audit, traits)?;
        let lanes = claim.common(|| Lanes::new(claim.collector.clone(), host.shared_register(audit)));
        tokio::spawn(keep_closing_idle(lanes.clone()));
        Ok(Arc::new(Relay {
            upstream: Arc::new(Upstream::new(settings.upstream()?, A::ERROR_FORM)?),
            tls: Identity::acceptor_for(settings.tls.as_ref(), &["h2", "http/1.1"])?,
            api: A::start(settings, lanes.clone()),
            lanes,
            max_request: settings.max_message_mb.unwrap_or(MAX_REQUEST_MB) << 20,
            startup_timeout: settings.startup_timeout,
            lending: settings.upstream()?.tls.identity.as_ref().map(|_| Lending::new(settings)),
        }))
    }

    /// Returns once the client has sent something.
    async fn open(&self, socket: TcpStream) -> std::io::Result<Stream> {
        socket.peek(&mut [0]).await?;
        match &self.tls {
            Some(acceptor) => Ok(Box::new(acceptor.accept(socket).await?)),
            None => Ok(Box::new(socket)),
        }
    }

    async fn handle(
        &self,
        request: Request<Incoming>,
        Ends { peer, local }: Ends,
        is_let_in: bool,
    ) -> Response<Body> {
        let (head, body) = request.map(body::streamed).into_parts();
        let application = body::header(&head.headers, "user-agent").chars().take(MAX_USER_AGENT).collect();
        let call = Call {
            wire: Wire::of(&head.headers),
            head,
            client: Client { user: String::new(), application, address: peer.to_string() },
            upstream: self.upstream.clone(),
            local,
            over_tls: self.tls.is_some(),
        };
        if !call.path_and_query().starts_with('/') {
            return call
                .refusal(status::UNIMPLEMENTED, "this proxy reaches only its own database")
                .into_response();
        }
        if !is_let_in {
            return call.refusal(status::PERMISSION_DENIED, lending::REFUSAL).into_response();
        }
        let route =
            if call.head.method == Method::POST { A::route(&call.decoded_path()) } else { Route::Pass };
        match route {
            Route::Pass => forward(&call, body, None).await,
            Route::Stream(change) => forward(&call, body, Some(Box::new(change))).await,
            Route::Unknown => {
                forward(&call, body, Some(Box::new(UnknownCall::begin(&self.lanes, &call)))).await
            }
            Route::Chunked => self.chunked(&call, body).await,
            Route::Unary(method) => self.unary(method, &call, body).await.into_response(),
        }
    }

    /// The request's bytes, and its message if it can be decoded; or else the reply that refuses it.
    async fn read(&self, call: &Call, body: Body) -> Result<(Bytes, Option<Message>), Reply> {
        let too_large = || {
            let cause = format!("the request exceeds {} MiB", self.max_request >> 20);
            call.refusal(status::RESOURCE_EXHAUSTED, &cause)
        };
        let bytes = match body::collect(body, self.max_request).await {
            Ok((bytes, _)) => bytes,
            Err(Unread::TooLarge) => return Err(too_large()),
            Err(Unread::Undecodable) => {
                return Err(call.refusal(status::UNAVAILABLE, "the request was cut short"));
            }
        };
        while self.lanes.collector().is_congested() {
            tokio::time::sleep(CONGESTION_POLL).await;
        }
        match body::decode(bytes.clone(), &call.head.headers, call.wire, self.max_request) {
            Ok(request) => Ok((bytes, Some(request))),
            Err(Unread::TooLarge) => Err(too_large()),
            Err(Unread::Undecodable) => Ok((bytes, None)),
        }
    }

    async fn unary(&self, method: A::Method, call: &Call, body: Body) -> Reply {
        match self.read(call, body).await {
            Ok((_, Some(request))) => self.api.handle(method, call, request).await,
            Ok((bytes, None)) => self.send_unread(method, call, bytes).await,
            Err(refusal) => refusal,
        }
    }

    async fn chunked(&self, call: &Call, body: Body) -> Response<Body> {
        let (bytes, editing) = match self.read(call, body).await {
            Ok((bytes, Some(request))) => (bytes, self.api.follow_chunks(call, request)),
            Ok((bytes, None)) => {
                (bytes, Some(Box::new(UnknownCall::begin(&self.lanes, call)) as Box<dyn Editing>))
            }
            Err(refusal) => return refusal.into_response(),
        };
        if editing.is_none() {
            return call.refusal(status::UNIMPLEMENTED, "this request cannot be streamed").into_response();
        }
        forward(call, body::whole(bytes), editing).await
    }

    /// The database gives its own error. If it can read what the proxy cannot, anything may follow.
    async fn send_unread(&self, method: A::Method, call: &Call, bytes: Bytes) -> Reply {
        let mut work = self.lanes.begin(&call.client, Isolation::Serializable);
        work.session().count(&shape_of(method), Reason::Undecodable.none());
        work.session().disturb(None, Damage::Existence);
        let mut reply = call.send_bytes(call.path_and_query(), call.head.headers.clone(), bytes).await;
        work.finish(Outcome::Aborted);
        if let Some(response) = &mut reply.message {
            A::strip(method, response);
        }
        reply
    }
}

async fn keep_closing_idle(lanes: Arc<Lanes>) {
    loop {
        tokio::time::sleep(lanes.collector().settings().fence_interval).await;
        lanes.close_idle();
    }
}

/// Streams a request and its reply.
async fn forward(call: &Call, body: Body, editing: Option<Box<dyn Editing>>) -> Response<Body> {
    let mut headers = call.head.headers.clone();
    if editing.is_some() {
        headers.remove("accept-encoding");
    }
    match (
        call.upstream.request(call.head.method.clone(), call.path_and_query(), headers, body).await,
        editing,
    ) {
        (Ok(response), Some(editing)) => stream::edit(response, editing),
        (Ok(response), None) => response,
        (Err(error), _) => call.refusal(status::UNAVAILABLE, &format!("{error:#}")).into_response(),
    }
}

#[async_trait]
impl<A: Api> Adapter for Relay<A> {
    async fn serve(self: Arc<Self>, arrival: Arrival) {
        let Arrival { socket, peer, admitted, shutdown } = arrival;
        if !admitted {
            return;
        }
        let Ok(local) = socket.local_addr() else { return };
        let opening = timeout(self.startup_timeout, self.open(socket));
        if let Some(Ok(Ok(stream))) = shutdown.run_until_cancelled(opening).await {
            let ends = Ends { peer, local };
            let is_let_in = match self.lending {
                Some(lending) => lending.allows(ends).await,
                None => true,
            };
            Peer { relay: self, ends, is_let_in }.serve(stream, shutdown).await;
        }
    }

    fn multiplexes(&self) -> bool {
        true
    }

    async fn is_ready(&self) -> Result<()> {
        self.upstream.is_reachable().await
    }
}

/// One client connection.
struct Peer<A> {
    relay: Arc<Relay<A>>,
    ends: Ends,
    is_let_in: bool,
}

impl<A: Api> Peer<A> {
    /// Generic and boxed, since the compiler cannot prove this `Send` for a trait object.
    fn serve(
        self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        shutdown: CancellationToken,
    ) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            let mut server = hyper_util::server::conn::auto::Builder::new(TokioExecutor::new());
            server.http1().timer(TokioTimer::new()).header_read_timeout(None);
            server.http2().timer(TokioTimer::new()).max_concurrent_streams(10_000);
            let mut connection = std::pin::pin!(server.serve_connection(TokioIo::new(stream), self));
            if shutdown.run_until_cancelled(connection.as_mut()).await.is_none() {
                connection.as_mut().graceful_shutdown();
                _ = connection.await;
            }
        })
    }
}

impl<A: Api> hyper::service::Service<Request<Incoming>> for Peer<A> {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Response<Body>, Infallible>>;

    fn call(&self, request: Request<Incoming>) -> Self::Future {
        let Peer { ends, is_let_in, .. } = *self;
        let relay = self.relay.clone();
        Box::pin(async move { Ok(relay.handle(request, ends, is_let_in).await) })
    }
}
