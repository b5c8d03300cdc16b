//! Drives headless Chromium by WebDriver, and keeps a picture of each page.

use std::path::PathBuf;

use base64::Engine;
use http_body_util::BodyExt;
use hyper_util::rt::TokioIo;
use serde_json::{Value, json};

use crate::drivers::installed;
use crate::{Background, Scratch, free_port, wait_for, within};

pub struct Chromium {
    _driver: Background,
    _profile: Scratch,
    address: String,
    session: String,
    pictures: PathBuf,
}

impl Chromium {
    /// Pictures go to the folder `pictures`.
    pub async fn open(url: &str, pictures: PathBuf) -> Self {
        let (port, profile) = (free_port().expect("a port"), Scratch::new().expect("a folder"));
        let driver = Background::spawn(installed("bin/chromedriver").arg(format!("--port={port}")));
        let address = format!("127.0.0.1:{port}");
        wait_for("chromedriver", async || tokio::net::TcpStream::connect(&address).await.is_ok())
            .await;
        let binary =
            installed("bin/chromium").as_std().get_program().to_string_lossy().into_owned();
        let args = [
            "--headless",
            "--no-sandbox",
            "--disable-gpu",
            "--disable-dev-shm-usage",
            "--window-size=1100,1000",
            // Nothing but loopback can be reached.
            "--no-proxy-server",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            &format!("--user-data-dir={}", profile.path().display()),
        ];
        let wanted = json!({"capabilities": {"alwaysMatch": {"goog:chromeOptions": {"binary": binary, "args": args}}}});
        let mut browser =
            Self { _driver: driver, _profile: profile, address, session: String::new(), pictures };
        let opened = browser.call("POST", "", wanted).await;
        browser.session =
            format!("/{}", opened["sessionId"].as_str().unwrap_or_else(|| panic!("{opened}")));
        browser.call("POST", "/url", json!({"url": url})).await;
        browser
    }

    /// Clicks, and waits for the page with this heading.
    pub async fn go(&self, selector: &str, heading: &str) {
        let found = self
            .call("POST", "/element", json!({"using": "css selector", "value": selector}))
            .await;
        let element = found["element-6066-11e4-a52e-4f735466cecf"].as_str();
        let element = element.unwrap_or_else(|| panic!("{selector}: {found}"));
        self.call("POST", &format!("/element/{element}/click"), json!({})).await;
        wait_for(heading, async || self.text("h1").await == heading).await;
        self.photograph(heading).await;
    }

    pub async fn photograph(&self, title: &str) {
        let picture = self.call("GET", "/screenshot", json!({})).await;
        let picture = base64::prelude::BASE64_STANDARD.decode(picture.as_str().expect("a picture"));
        let folder = &self.pictures;
        std::fs::create_dir_all(folder).expect("a folder for pictures");
        let name: String = title.chars().filter(char::is_ascii_alphabetic).take(10).collect();
        std::fs::write(folder.join(name + ".png"), picture.expect("base64")).expect("room for it");
    }

    pub async fn fill(&self, name: &str, value: &str) {
        let script = "return document.getElementsByName(arguments[0])[0].value = arguments[1]";
        assert_eq!(self.run(script, json!([name, value])).await, value);
    }

    /// Of the first match, or empty.
    pub async fn text(&self, selector: &str) -> String {
        let text =
            self.run("return document.querySelector(arguments[0])?.textContent", json!([selector]));
        text.await.as_str().unwrap_or_default().to_owned()
    }

    pub async fn run(&self, script: &str, args: Value) -> Value {
        self.call("POST", "/execute/sync", json!({"script": script, "args": args})).await
    }

    async fn call(&self, method: &str, path: &str, body: Value) -> Value {
        let exchange = async {
            let socket = tokio::net::TcpStream::connect(&self.address).await?;
            let (mut sender, connection) =
                hyper::client::conn::http1::handshake(TokioIo::new(socket)).await?;
            tokio::spawn(connection);
            let request = hyper::Request::builder().method(method).header("host", &self.address);
            let body = if method == "GET" { String::new() } else { body.to_string() };
            let request = request.uri(format!("/session{}{path}", self.session)).body(body)?;
            let reply = sender.send_request(request).await?.collect().await?.to_bytes();
            anyhow::Ok(serde_json::from_slice::<Value>(&reply)?["value"].take())
        };
        within(path, exchange).await.expect("chromedriver answers")
    }
}
