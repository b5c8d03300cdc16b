//! What a request brings, and how it can fail.

use std::collections::BTreeMap;
use std::str::FromStr;

use axum::extract::{Form, FromRequest, Request};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use deadpool_postgres::PoolError;
use maud::html;
use tokio_postgres::error::SqlState;

use super::layout::Page;

pub type Result<T = Page> = std::result::Result<T, Failure>;

#[derive(Debug)]
pub enum Failure {
    NotFound(&'static str),
    /// The visitor's mistake.
    Invalid(String),
    Database(tokio_postgres::Error),
    Pool(PoolError),
}

impl Failure {
    pub fn code(&self) -> Option<&SqlState> {
        if let Self::Database(error) = self { error.code() } else { None }
    }
}

impl From<tokio_postgres::Error> for Failure {
    fn from(error: tokio_postgres::Error) -> Self {
        // The database checks the length and the form of what visitors type.
        let is_bad_value =
            |code: &SqlState| code.code().starts_with("22") || *code == SqlState::CHECK_VIOLATION;
        match error.as_db_error() {
            Some(cause) if is_bad_value(cause.code()) => {
                Self::Invalid(format!("A value is not valid: {}.", cause.message()))
            }
            _ => Self::Database(error),
        }
    }
}

impl From<PoolError> for Failure {
    fn from(error: PoolError) -> Self {
        Self::Pool(error)
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let unavailable = |cause: anyhow::Error| {
            eprintln!("tpcw: a request failed: {:?}", format!("{cause:#}"));
            (
                StatusCode::SERVICE_UNAVAILABLE,
                "The store cannot do that now. Please try again.".into(),
            )
        };
        let (status, text) = match self {
            Self::NotFound(what) => (StatusCode::NOT_FOUND, format!("There is no such {what}.")),
            Self::Invalid(text) => (StatusCode::BAD_REQUEST, text),
            Self::Database(error) => unavailable(error.into()),
            Self::Pool(error) => unavailable(error.into()),
        };
        (status, Page::new("Sorry", html! { p { (text) } })).into_response()
    }
}

/// The fields of the query string or form, and the cookies.
pub struct Input {
    pub fields: BTreeMap<String, String>,
    pub cart: Option<i64>,
    /// Whom to greet. It proves nothing.
    pub customer: Option<i32>,
}

impl<S: Send + Sync> FromRequest<S> for Input {
    type Rejection = Failure;

    async fn from_request(request: Request, state: &S) -> Result<Self> {
        let (cart, customer) = (cookie(&request, "cart"), cookie(&request, "customer"));
        let form = Form::from_request(request, state).await;
        let Form(fields) = form.map_err(|rejection| Failure::Invalid(rejection.body_text()))?;
        Ok(Self { fields, cart, customer })
    }
}

fn cookie<T: FromStr>(request: &Request, name: &str) -> Option<T> {
    let mut cookies = request.headers().get(header::COOKIE)?.to_str().ok()?.split(';');
    cookies.find_map(|cookie| cookie.trim().strip_prefix(name)?.strip_prefix('=')?.parse().ok())
}

impl Input {
    /// Empty if it is missing.
    pub fn text(&self, name: &str) -> &str {
        self.fields.get(name).map_or("", |value| value.trim())
    }

    pub fn required(&self, name: &str) -> Result<&str> {
        let missing = || Failure::Invalid(format!("Please fill in the field \"{name}\"."));
        Some(self.text(name)).filter(|value| !value.is_empty()).ok_or_else(missing)
    }

    pub fn number(&self, name: &str) -> Result<i32> {
        let invalid = |_| Failure::Invalid(format!("The field \"{name}\" must be a whole number."));
        self.text(name).parse().map_err(invalid)
    }

    pub fn one_of(&self, name: &str, choices: &[&str]) -> Result<&str> {
        let invalid = || Failure::Invalid(format!("Please choose the \"{name}\" from the list."));
        Some(self.text(name)).filter(|value| choices.contains(value)).ok_or_else(invalid)
    }
}
