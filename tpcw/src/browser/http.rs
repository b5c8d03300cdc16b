//! One kept-alive connection to a store, with its cookies.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use anyhow::{Result, ensure};
use http_body_util::BodyExt;
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper::{Method, Request, header};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

pub struct Http {
    address: SocketAddr,
    sender: Option<SendRequest<String>>,
    pub cookies: BTreeMap<String, String>,
}

/// A link to follow, or a form to send.
pub struct Click {
    pub method: Method,
    pub path: &'static str,
    pub fields: Vec<(String, String)>,
}

impl Http {
    pub fn new(address: SocketAddr) -> Self {
        Self { address, sender: None, cookies: BTreeMap::new() }
    }

    /// The page, if it came with a status of success.
    pub async fn fetch(&mut self, Click { method, path, fields }: Click) -> Result<String> {
        // Taken out, so that a failed or abandoned exchange leaves no connection behind.
        let mut sender = match self.sender.take() {
            Some(sender) => sender,
            None => self.connect().await?,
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
            .header(header::HOST, self.address.to_string())
            .header(header::COOKIE, cookies.join("; "))
            .header(header::CONTENT_TYPE, "application/x-www-form-urlencoded");
        sender.ready().await?;
        let (head, body) = sender.send_request(request.body(body)?).await?.into_parts();
        let page = String::from_utf8(body.collect().await?.to_bytes().into())?;
        self.sender = Some(sender);
        for cookie in head.headers.get_all(header::SET_COOKIE) {
            let pair = cookie.to_str()?.split(';').next().and_then(|pair| pair.split_once('='));
            self.cookies.extend(pair.map(|(name, value)| (name.into(), value.into())));
        }
        ensure!(head.status.is_success(), "{path} answered {}", head.status);
        Ok(page)
    }

    async fn connect(&self) -> Result<SendRequest<String>> {
        let socket = TcpStream::connect(self.address).await?;
        socket.set_nodelay(true)?;
        let (sender, connection) = handshake(TokioIo::new(socket)).await?;
        tokio::spawn(connection);
        Ok(sender)
    }
}
