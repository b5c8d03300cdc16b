//! A node's HTTP port, for load balancers and monitoring.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::get;
use axum::serve::Listener;
use tokio::io::DuplexStream;
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, watch};

use crate::config::{Config, Role};
use crate::membership::Notes;
use crate::metrics::Metrics;
use crate::status::page::{self, Page};

/// Keeps this port from using up the file descriptors that clients and peers need.
const MAX_CONNECTIONS: usize = 64;
/// Each connection carries one request, and is closed after this long at the latest.
const CONNECTION_LIFETIME: Duration = Duration::from_secs(10);
const BUFFER_SIZE: usize = 8 << 10;
const CONTENT_POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'";

/// Answers requests until it is dropped.
pub fn serve(
    listener: TcpListener,
    role: &Role,
    metrics: Arc<Metrics>,
    ready: watch::Receiver<bool>,
) -> impl Future<Output = io::Result<()>> + use<> {
    let (index, notes) = match role {
        Role::Full(config) => {
            let page = Arc::new(Page::new(Config::clone(config)));
            (get(async move || Html(page.render().await)), Some(Notes::of(config)))
        }
        Role::Cache(config) => {
            let (who, metrics) = (format!("cache node {}", config.name), metrics.clone());
            (get(async move || Html(cache_page(&who, &metrics))), None)
        }
    };
    let router = Router::new()
        .route("/", index)
        .route("/health", get(async move || health(notes.as_ref())))
        .route("/ready", get(async move || readiness(&ready)))
        .route("/metrics", get(async move || exposition(&metrics)))
        .layer(axum::middleware::map_response(async |mut response: Response| {
            let (headers, policy) =
                (response.headers_mut(), HeaderValue::from_static(CONTENT_POLICY));
            headers.insert(header::CONNECTION, HeaderValue::from_static("close"));
            headers.insert(header::CONTENT_SECURITY_POLICY, policy);
            response
        }));
    let listener = Bounded { listener, slots: Arc::new(Semaphore::new(MAX_CONNECTIONS)) };
    axum::serve(listener, router).into_future()
}

fn cache_page(who: &str, metrics: &Metrics) -> String {
    let text = metrics.render().unwrap_or_default();
    let own = text.lines().filter_map(|line| line.strip_prefix("pgchorus_cache_")?.split_once(' '));
    let body = maud::html! {
        table { @for (name, value) in own {
            tr { th { (name.trim_end_matches("_total").replace('_', " ")) } td { (value) } }
        } }
    };
    page::frame(who, &body)
}

fn health(notes: Option<&Notes>) -> (StatusCode, String) {
    match notes.and_then(|it| it.halted().unwrap_or_else(|error| Some(error.to_string()))) {
        None => (StatusCode::OK, "ok\n".to_owned()),
        Some(reason) => (StatusCode::SERVICE_UNAVAILABLE, reason + "\n"),
    }
}

fn readiness(ready: &watch::Receiver<bool>) -> (StatusCode, &'static str) {
    if *ready.borrow() {
        (StatusCode::OK, "ready\n")
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, "not ready\n")
    }
}

fn exposition(metrics: &Metrics) -> Response {
    match metrics.render() {
        Ok(text) => ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], text).into_response(),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()).into_response(),
    }
}

/// Limits the number and the age of connections, which axum does not.
struct Bounded {
    listener: TcpListener,
    slots: Arc<Semaphore>,
}

impl Listener for Bounded {
    type Io = DuplexStream;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (DuplexStream, SocketAddr) {
        let slot = Arc::clone(&self.slots).acquire_owned().await;
        let (mut socket, address) = Listener::accept(&mut self.listener).await;
        let (mut outer, inner) = tokio::io::duplex(BUFFER_SIZE);
        tokio::spawn(async move {
            let relay = tokio::io::copy_bidirectional(&mut socket, &mut outer);
            let _ = tokio::time::timeout(CONNECTION_LIFETIME, relay).await;
            drop(slot);
        });
        (inner, address)
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }
}
