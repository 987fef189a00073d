//! Draws the bar chart of CPU per packet.

use std::path::Path;

use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

const OURS: RGBColor = RGBColor(0xc8, 0x46, 0x1e);
const OTHERS: RGBColor = RGBColor(0x9a, 0xa3, 0xad);
const LEFT: i32 = 190;
const TOP: i32 = 56;
const ROW: i32 = 34;
const FULL_WIDTH: f64 = 460.0;

pub struct Bar {
    pub name: String,
    pub ours: bool,
    /// The subject's CPU per packet, where rtpengine's is 1.
    pub share: f64,
}

pub fn draw(path: &Path, bars: &[Bar]) -> anyhow::Result<()> {
    let canvas = SVGBackend::new(path, (720, (TOP + ROW * bars.len() as i32 + 10) as u32))
        .into_drawing_area();
    canvas.fill(&WHITE)?;
    let font =
        |size: u32, side| TextStyle::from(("sans-serif", size)).pos(Pos::new(side, VPos::Center));
    let title = "CPU per delivered packet, 20 groups of 100 listeners (rtpengine = 1)";
    canvas.draw_text(title, &font(20, HPos::Left), (16, 24))?;
    for (row, bar) in (0..).zip(bars) {
        let (middle, right) = (TOP + ROW * row + ROW / 2, LEFT + (bar.share * FULL_WIDTH) as i32);
        let name = if bar.ours { format!("Talkburst, {}", bar.name) } else { bar.name.clone() };
        canvas.draw_text(&name, &font(17, HPos::Right), (LEFT - 10, middle))?;
        canvas.draw(&Rectangle::new(
            [(LEFT, middle - 12), (right, middle + 12)],
            if bar.ours { OURS } else { OTHERS }.filled(),
        ))?;
        canvas.draw_text(
            &format!("{:.2}", bar.share),
            &font(17, HPos::Left),
            (right + 8, middle),
        )?;
    }
    Ok(canvas.present()?)
}
