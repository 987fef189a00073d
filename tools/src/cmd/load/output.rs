//! Writes a run's files: the report, each histogram in HdrHistogram's text format, and a plot.

use std::fmt::Write;
use std::path::Path;

use plotters::prelude::*;

use super::report::{Latency, Report};

const NANOS_PER_MILLI: f64 = 1e6;
const COLOURS: [RGBColor; 5] = [
    RGBColor(0xc8, 0x46, 0x1e),
    RGBColor(0x1f, 0x6f, 0xb2),
    RGBColor(0x4a, 0x8c, 0x3f),
    RGBColor(0x7b, 0x4f, 0xa8),
    RGBColor(0x55, 0x55, 0x55),
];
/// The plot reaches the 99.999th percentile.
const NINES: f64 = 5.0;

pub fn write(folder: &Path, report: &Report) -> anyhow::Result<()> {
    std::fs::write(folder.join("report.json"), serde_json::to_string_pretty(report)? + "\n")?;
    for (name, latency) in report.latencies() {
        std::fs::write(folder.join(name).with_extension("hgrm"), hgrm(latency)?)?;
    }
    plot(&folder.join("latency.svg"), report)
}

/// Formats a histogram in milliseconds, which is what plotters of this format expect.
fn hgrm(Latency(histogram): &Latency) -> Result<String, std::fmt::Error> {
    let mut text = format!(
        "{:>12} {:>14} {:>10} {:>14}\n\n",
        "Value", "Percentile", "TotalCount", "1/(1-Percentile)"
    );
    let mut total = 0;
    for step in histogram.iter_quantiles(5) {
        total += step.count_since_last_iteration();
        let (value, quantile) =
            (step.value_iterated_to() as f64 / NANOS_PER_MILLI, step.quantile_iterated_to());
        write!(text, "{value:12.3} {quantile:14.12} {total:10}")?;
        if quantile < 1.0 {
            writeln!(text, " {:14.2}", 1.0 / (1.0 - quantile))
        } else {
            writeln!(text)
        }?;
    }
    let [mean, deviation, max] = [histogram.mean(), histogram.stdev(), histogram.max() as f64]
        .map(|nanos| nanos / NANOS_PER_MILLI);
    writeln!(text, "#[Mean    = {mean:12.3}, StdDeviation   = {deviation:12.3}]")?;
    writeln!(text, "#[Max     = {max:12.3}, Total count    = {total:12}]")?;
    Ok(text)
}

fn plot(path: &Path, report: &Report) -> anyhow::Result<()> {
    let curves = report.latencies().map(|(name, Latency(histogram))| {
        let steps = histogram
            .iter_quantiles(10)
            .map(|step| (-(1.0 - step.quantile_iterated_to()).log10(), step.value_iterated_to()));
        let points = steps
            .filter(|&(nines, _)| nines <= NINES)
            .map(|(nines, nanos)| (nines, (nanos as f64 / 1e3).max(1.0)));
        (name, points.collect::<Vec<_>>())
    });
    let top = curves
        .iter()
        .flat_map(|(_, points)| points)
        .fold(100.0, |top, &(_, micros)| f64::max(top, micros));

    let canvas = SVGBackend::new(path, (800, 480)).into_drawing_area();
    canvas.fill(&WHITE)?;
    let mut chart = ChartBuilder::on(&canvas)
        .caption(
            format!(
                "Latency with {} UEs, {:.0} packets/s",
                report.ues, report.delivered_per_second
            ),
            ("sans-serif", 22),
        )
        .margin(24)
        .margin_right(48)
        .x_label_area_size(44)
        .y_label_area_size(70)
        .build_cartesian_2d(0.0..NINES, (1.0..2.0 * top).log_scale())?;
    let percentile = |nines: &f64| {
        format!("{:.*}%", (*nines as usize).saturating_sub(2), 100.0 - 10f64.powf(2.0 - nines))
    };
    (chart
        .configure_mesh()
        .x_labels(6)
        .x_label_formatter(&percentile)
        .y_label_formatter(&|micros| format!("{micros:.0}")))
    .max_light_lines(0)
    .label_style(("sans-serif", 16))
    .x_desc("percentile")
    .y_desc("µs")
    .draw()?;
    for ((name, points), colour) in curves.into_iter().zip(COLOURS) {
        let line = colour.stroke_width(2);
        chart
            .draw_series(LineSeries::new(points, line))?
            .label(name)
            .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], line));
    }
    chart
        .configure_series_labels()
        .position(SeriesLabelPosition::LowerRight)
        .label_font(("sans-serif", 16))
        .background_style(WHITE)
        .draw()?;
    Ok(canvas.present()?)
}
