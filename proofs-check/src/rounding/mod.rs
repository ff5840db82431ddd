//! The bounds of `docs/rounding.md`, on input that is built against them. Random input stays hundreds
//! of times below them, and shows nothing.
//!
//! - `terms`: for each term of the bounds, an input that comes within a stated factor of it.
//! - `search`: a seeded climb towards the worst ratio of error to bound.
//! - `assumptions`: what the bounds take on trust from the platform.

mod assumptions;
mod instance;
mod search;
mod terms;
