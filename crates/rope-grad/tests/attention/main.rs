//! Attention against its definition. These share one program, so that the engine is compiled once.

#[path = "../common/mod.rs"]
mod common;

mod bounds;
mod few;
mod gates;
mod patterns;
mod pieces;
mod refusals;
mod rounding;
mod scores;
mod tokens;
mod unit_vectors;
mod whole;
