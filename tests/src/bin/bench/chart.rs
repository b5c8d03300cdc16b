//! Draws bar charts as SVG files, beside the tables.

use std::error::Error;

use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use crate::output;
use crate::spread::{Spread, figure};

// In pixels.
const WIDTH: u32 = 960;
const TITLE_HEIGHT: u32 = 40;
const BAR_PITCH: u32 = 26;
/// A panel's caption and axis.
const PANEL_TRIM: u32 = 70;
const LETTER_WIDTH: u32 = 7;

const FONT: &str = "sans-serif";
const OURS: RGBColor = RGBColor(0x2a, 0x6f, 0xb5);
const OTHERS: RGBColor = RGBColor(0xa8, 0xad, 0xb3);

pub struct Bar {
    pub label: String,
    pub value: Spread,
    /// Whether it stands for pgchorus.
    pub is_ours: bool,
}

/// A caption and its bars.
pub type Panel = (String, Vec<Bar>);

/// Writes `name.svg`, with `columns` panels side by side. All have the same scale.
pub fn draw(name: &str, title: &str, columns: usize, panels: &[Panel]) {
    let path = output::path_of(name).with_extension("svg");
    let rows = panels.len().div_ceil(columns);
    let bars = panels.iter().map(|panel| panel.1.len()).max().unwrap_or(0);
    let height = TITLE_HEIGHT + rows as u32 * (PANEL_TRIM + bars as u32 * BAR_PITCH);
    let longest = panels.iter().flat_map(|it| &it.1).map(|it| it.value.most).fold(0.0, f64::max);
    let paint = || -> Result<(), Box<dyn Error>> {
        let sheet = SVGBackend::new(&path, (WIDTH, height)).into_drawing_area();
        sheet.fill(&WHITE)?;
        let areas = sheet.margin(10, 0, 0, 0).titled(title, (FONT, 22))?;
        for (area, panel) in areas.split_evenly((rows, columns)).iter().zip(panels) {
            draw_panel(area, panel, longest)?;
        }
        Ok(sheet.present()?)
    };
    paint().unwrap_or_else(|error| panic!("cannot draw {}: {error}", path.display()));
}

fn draw_panel(
    area: &DrawingArea<SVGBackend<'_>, Shift>,
    (caption, bars): &Panel,
    longest: f64,
) -> Result<(), Box<dyn Error>> {
    let letters = bars.iter().map(|bar| bar.label.len()).max().unwrap_or(0) as u32;
    let mut chart = ChartBuilder::on(area)
        .caption(caption, (FONT, 17))
        .margin(10)
        .x_label_area_size(24)
        .y_label_area_size(letters * LETTER_WIDTH + 10)
        // The figures need room beside the bars.
        .build_cartesian_2d(0.0..longest * 1.2, -(bars.len() as f64)..0.0)?;
    chart
        .configure_mesh()
        .disable_y_mesh()
        .disable_y_axis()
        .max_light_lines(0)
        .x_labels(5)
        .x_label_formatter(&|value| figure(*value).replace(".0", ""))
        .label_style((FONT, 14))
        .draw()?;

    let text = |side| TextStyle::from((FONT, 15)).pos(Pos::new(side, VPos::Center));
    let (plot, corner) = (chart.plotting_area(), area.get_base_pixel());
    for (place, Bar { label, value, is_ours }) in bars.iter().enumerate() {
        let y = -0.5 - place as f64;
        let color = if *is_ours { OURS } else { OTHERS };
        plot.draw(&Rectangle::new([(0.0, y + 0.35), (value.middle, y - 0.35)], color.filled()))?;
        plot.draw(&PathElement::new([(value.least, y), (value.most, y)], BLACK))?;
        for (words, x, gap, side) in
            [(label, 0.0, -6, HPos::Right), (&figure(value.middle), value.most, 6, HPos::Left)]
        {
            let (x, y) = plot.map_coordinate(&(x, y));
            area.draw_text(words, &text(side), (x - corner.0 + gap, y - corner.1))?;
        }
    }
    Ok(())
}
