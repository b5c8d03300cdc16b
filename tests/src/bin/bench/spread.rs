//! The middle and the range of repeated measurements.

use std::fmt;

#[derive(Clone, Copy)]
pub struct Spread {
    pub middle: f64,
    pub least: f64,
    pub most: f64,
}

impl Spread {
    /// With the median as its middle.
    pub fn of(samples: impl IntoIterator<Item = f64>) -> Self {
        let mut sorted: Vec<_> = samples.into_iter().collect();
        sorted.sort_by(f64::total_cmp);
        let last = sorted.len().checked_sub(1).expect("there are samples");
        let middle = f64::midpoint(sorted[last / 2], sorted[sorted.len() / 2]);
        Self { middle, least: sorted[0], most: sorted[last] }
    }
}

impl fmt::Display for Spread {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [middle, least, most] = [self.middle, self.least, self.most].map(figure);
        write!(f, "{middle} ({least} to {most})")
    }
}

pub fn median(samples: &[f64]) -> f64 {
    Spread::of(samples.iter().copied()).middle
}

/// With one decimal below 10, and commas between thousands.
pub fn figure(value: f64) -> String {
    if value < 9.95 {
        return format!("{value:.1}");
    }
    let mut digits = format!("{value:.0}");
    for at in (1..digits.len().saturating_sub(2)).rev().step_by(3) {
        digits.insert(at, ',');
    }
    digits
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spread_shows_the_median_and_the_range() {
        let shown = |samples: &[f64]| Spread::of(samples.iter().copied()).to_string();
        assert_eq!(shown(&[1_234_567.0, 0.26, 999.6]), "1,000 (0.3 to 1,234,567)");
        assert_eq!(shown(&[100.0, 10.0, 300.0, 100_000.0]), "200 (10 to 100,000)");
    }
}
