//! Attention with a polynomial `p` in place of the exponential, in time linear in the length.
//!
//! With `φ` the monomials and `v⁺ = [v, 1]`, a query reads `Σ_j p(<q, k_j>) v⁺_j` from the state
//! `Σ_j φ(k_j) v⁺_jᵀ`. With `P′ = p`, the gradients are those of `Σ_ij P(<q_i, k_j>) <w_i, v⁺_j>`,
//! which needs that state and `Σ_i φ(q_i) w_iᵀ` one degree higher.
//!
//! Queries go in chunks. Keys that a chunk's first query sees come through the state, and the few
//! others through the exact kernel.

#![allow(
    clippy::needless_range_loop,
    reason = "counted loops are what unrolls into registers"
)]

pub(crate) mod accumulate;
pub(crate) mod basis;
#[cfg(test)]
mod chain_tests;
mod chunks;
mod diagonal;
mod expansion;
mod passes;
mod payload;
pub(crate) mod pull_back;
pub(crate) mod read;
mod recurrent;
pub(crate) mod sphere;
mod sweep;
mod table;
mod weighting;

pub use expansion::Expansion;
pub use passes::Carried;
pub use recurrent::RecurrentKernel;
pub use weighting::Weighting;
