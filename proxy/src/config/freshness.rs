//! How old the data that a statement sees may be.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

/// The strictest is the least.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    serde::Serialize,
    serde::Deserialize,
)]
pub enum Freshness {
    /// It sees every commit that was acknowledged this long before it.
    Within(Duration),
    /// Whatever the node has applied.
    #[default]
    Local,
}

impl Freshness {
    pub const STRONG: Self = Self::Within(Duration::ZERO);
}

impl FromStr for Freshness {
    /// Completes a sentence that starts with the setting's name.
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().to_ascii_lowercase().as_str() {
            "local" => Ok(Self::Local),
            "strong" => Ok(Self::STRONG),
            age => super::parse_duration(age).map(Self::Within).map_err(|_| {
                "must be local, strong, or an age of up to 7 days with a unit, such as 250ms".into()
            }),
        }
    }
}

impl fmt::Display for Freshness {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Local => f.write_str("local"),
            Self::STRONG => f.write_str("strong"),
            Self::Within(age) => humantime::format_duration(age).fmt(f),
        }
    }
}
