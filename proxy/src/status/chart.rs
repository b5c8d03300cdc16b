//! A small line chart in SVG, with one line for each node.

use maud::{Markup, html};

const WIDTH: f64 = 460.0;
const HEIGHT: f64 = 130.0;
/// Room for the labels of the values, and of the times.
const LEFT: f64 = 48.0;
const BELOW: f64 = 20.0;
const ABOVE: f64 = 8.0;

/// A line's points are seconds ago and a value. `span` is the oldest age that fits.
pub fn draw(title: &str, lines: &[Vec<(f64, f64)>], span: f64) -> Markup {
    let top = round_up(lines.iter().flatten().map(|point| point.1).fold(0.0, f64::max));
    let x = |age: f64| LEFT + (WIDTH - LEFT) * (1.0 - age / span);
    let y = |value: f64| ABOVE + HEIGHT * (1.0 - value / top);
    let path = |line: &[(f64, f64)]| {
        line.iter()
            .map(|&(age, value)| format!("{:.1},{:.1}", x(age), y(value)))
            .collect::<Vec<_>>()
            .join(" ")
    };
    let bottom = ABOVE + HEIGHT + BELOW;
    html! {
        figure {
            figcaption { (title) }
            svg viewBox={ "0 0 " (WIDTH + 4.0) " " (bottom) } role="img" aria-label=(title) {
                @for value in [0.0, top / 2.0, top] {
                    line x1=(LEFT) x2=(WIDTH) y1=(y(value)) y2=(y(value)) {}
                    text x=(LEFT - 6.0) y=(y(value) + 4.0) text-anchor="end" { (value) }
                }
                text x=(LEFT) y=(bottom - 3.0) { (format!("{span:.0} s ago")) }
                text x=(WIDTH) y=(bottom - 3.0) text-anchor="end" { "now" }
                @for (index, line) in lines.iter().enumerate() {
                    polyline class=(class(index)) points=(path(line)) {}
                }
            }
        }
    }
}

/// Eight colours, and then the same in dashes.
pub fn class(node: usize) -> String {
    format!("c{}{}", node % 8, if node >= 8 { " dashed" } else { "" })
}

/// To 1, 2 or 5 times a power of ten, and at least 2.
fn round_up(value: f64) -> f64 {
    let power = 10f64.powf(value.max(1.0).log10().floor());
    [2.0, 5.0]
        .into_iter()
        .map(|step| step * power)
        .find(|&top| top >= value)
        .unwrap_or(10.0 * power)
}
