//! Attention against its definition. These share one program, so that the engine is compiled once.

#[path = "../common/mod.rs"]
mod common;

mod bounds;
mod decode;
mod gates;
mod hidden;
mod lengths;
mod patterns;
mod pieces;
mod refusals;
mod rounding;
mod scores;
mod stored_streams;
mod tokens;
mod unit_vectors;
mod whole;
