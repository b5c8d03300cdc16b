//! A browser's kept-alive connections, with its cookies.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use anyhow::{Result, ensure};
use http_body_util::BodyExt;
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper::{Method, Request, header};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

/// Where a browser sends the interactions that only read, and those that write.
#[derive(Clone, Copy)]
pub struct Target {
    pub reads: SocketAddr,
    pub updates: SocketAddr,
}

impl From<SocketAddr> for Target {
    fn from(store: SocketAddr) -> Self {
        Self { reads: store, updates: store }
    }
}

#[derive(Default)]
pub struct Http {
    senders: BTreeMap<SocketAddr, SendRequest<String>>,
    pub cookies: BTreeMap<String, String>,
}

/// A link to follow, or a form to send.
pub struct Click {
    pub method: Method,
    pub path: &'static str,
    pub fields: Vec<(String, String)>,
}

impl Http {
    /// The page, if it came with a status of success.
    pub async fn fetch(&mut self, address: SocketAddr, click: Click) -> Result<String> {
        let Click { method, path, fields } = click;
        // Taken out, so that a failed or abandoned exchange leaves no connection behind.
        let mut sender = match self.senders.remove(&address) {
            Some(sender) => sender,
            None => Self::connect(address).await?,
        };
        let form = form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish();
        let (uri, body) = if method == Method::GET {
            (format!("{path}?{form}"), String::new())
        } else {
            (path.into(), form)
        };
        let cookies: Vec<_> =
            self.cookies.iter().map(|(name, value)| format!("{name}={value}")).collect();
        let request = Request::builder()
            .method(method)
            .uri(uri)
            .header(header::HOST, address.to_string())
            .header(header::COOKIE, cookies.join("; "))
            .header(header::CONTENT_TYPE, "application/x-www-form-urlencoded");
        sender.ready().await?;
        let (head, body) = sender.send_request(request.body(body)?).await?.into_parts();
        let page = String::from_utf8(body.collect().await?.to_bytes().into())?;
        self.senders.insert(address, sender);
        for cookie in head.headers.get_all(header::SET_COOKIE) {
            let pair = cookie.to_str()?.split(';').next().and_then(|pair| pair.split_once('='));
            self.cookies.extend(pair.map(|(name, value)| (name.into(), value.into())));
        }
        ensure!(head.status.is_success(), "{path} answered {}", head.status);
        Ok(page)
    }

    async fn connect(address: SocketAddr) -> Result<SendRequest<String>> {
        let socket = TcpStream::connect(address).await?;
        socket.set_nodelay(true)?;
        let (sender, connection) = handshake(TokioIo::new(socket)).await?;
        tokio::spawn(connection);
        Ok(sender)
    }
}
