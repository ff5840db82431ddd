//! Attention against its definition. These share one program, so that the engine is compiled once.

#[path = "../common/mod.rs"]
mod common;

mod bounds;
mod decode;
mod gates;
mod halves;
mod hidden;
mod lengths;
mod outliers;
mod patterns;
mod pieces;
mod refusals;
mod rounding;
mod scores;
mod stored_streams;
mod tokens;
mod unit_vectors;
mod whole;
