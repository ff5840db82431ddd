//! A figure, as SVG and as CSV.

use anyhow::Result;
use plotters::prelude::*;

/// Okabe and Ito's colours, which stay distinct with colour blindness.
const COLOURS: [RGBColor; 6] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(90, 90, 90),
];

#[derive(Clone, Copy)]
pub enum Scale {
    Linear(&'static str),
    Log(&'static str),
}

impl Scale {
    fn label(self) -> &'static str {
        let (Self::Linear(label) | Self::Log(label)) = self;
        label
    }

    fn place(self, value: f64) -> f64 {
        if let Self::Log(_) = self {
            value.log10()
        } else {
            value
        }
    }

    /// A logarithmic axis names only the powers of ten.
    fn tick(self, place: f64) -> String {
        match self {
            Self::Linear(_) => format!("{}", (place * 1e6).round() / 1e6),
            Self::Log(_) if (place - place.round()).abs() > 1e-6 => String::new(),
            Self::Log(_) if (-2.5..3.5).contains(&place) => {
                format!("{}", 10_f64.powi(place.round() as i32))
            }
            Self::Log(_) => format!("1e{place:.0}"),
        }
    }
}

pub struct Figure {
    pub name: &'static str,
    pub title: &'static str,
    pub caption: String,
    pub axes: [Scale; 2],
    pub series: Vec<(String, Vec<[f64; 2]>)>,
}

impl Figure {
    pub fn csv(&self) -> String {
        let rows = self.series.iter().flat_map(|(label, points)| {
            points
                .iter()
                .map(move |[x, y]| format!("\"{label}\",{x:?},{y:?}\n"))
        });
        format!(
            "series,\"{}\",\"{}\"\n{}",
            self.axes[0].label(),
            self.axes[1].label(),
            rows.collect::<String>()
        )
    }

    pub fn svg(&self) -> Result<String> {
        let [across, up] = self.axes;
        let placed = |points: &[[f64; 2]]| -> Vec<(f64, f64)> {
            points
                .iter()
                .map(|&[x, y]| (across.place(x), up.place(y)))
                .filter(|(_, y)| y.is_finite())
                .collect()
        };
        let all: Vec<_> = self
            .series
            .iter()
            .flat_map(|(_, points)| placed(points))
            .collect();
        // The room on top is for the legend.
        let range = |coordinate: fn(&(f64, f64)) -> f64, room: f64| {
            let (low, high) = all
                .iter()
                .map(coordinate)
                .fold((f64::MAX, f64::MIN), |(low, high), place| {
                    (low.min(place), high.max(place))
                });
            low - 0.05 * (high - low)..high + room * (high - low)
        };
        let mut svg = String::new();
        let area = SVGBackend::with_string(&mut svg, (720, 460)).into_drawing_area();
        area.fill(&WHITE)?;
        let mut chart = ChartBuilder::on(&area)
            .caption(self.title, ("sans-serif", 21))
            .margin(14)
            .x_label_area_size(46)
            .y_label_area_size(68)
            .build_cartesian_2d(range(|point| point.0, 0.05), range(|point| point.1, 0.3))?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.1))
            .label_style(("sans-serif", 16))
            .x_desc(across.label())
            .y_desc(up.label())
            .x_label_formatter(&|&place| across.tick(place))
            .y_label_formatter(&|&place| up.tick(place))
            .draw()?;
        for ((label, points), colour) in self.series.iter().zip(COLOURS) {
            let line =
                LineSeries::new(placed(points), colour.filled().stroke_width(2)).point_size(3);
            chart.draw_series(line)?.label(label).legend(move |(x, y)| {
                PathElement::new([(x, y), (x + 20, y)], colour.stroke_width(3))
            });
        }
        chart
            .configure_series_labels()
            .position(SeriesLabelPosition::UpperLeft)
            .label_font(("sans-serif", 16))
            .background_style(WHITE.mix(0.85))
            .draw()?;
        area.present()?;
        drop((chart, area));
        Ok(svg)
    }
}

/// The least-squares exponent of a power law.
pub fn exponent(points: &[[f64; 2]]) -> f64 {
    let mean = |term: &dyn Fn(f64, f64) -> f64| {
        points
            .iter()
            .map(|[x, y]| term(x.ln(), y.ln()))
            .sum::<f64>()
            / points.len() as f64
    };
    let (x_mean, y_mean) = (mean(&|x, _| x), mean(&|_, y| y));
    mean(&|x, y| (x - x_mean) * (y - y_mean)) / mean(&|x, _| (x - x_mean).powi(2))
}
