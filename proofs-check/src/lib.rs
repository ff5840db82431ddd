//! Each statement of the paper as a property test. `docs/paper.md` maps statements to files.
//!
//! The truth never comes from the code under test: identities are checked in exact rationals, and
//! derivatives are difference quotients of the loss, in 320 bits. Runs are seeded.
//! `PROOFS_SCALE=100` tries a hundred times as many cases. The proofs for all sizes are in `coq/`.
#![cfg(any(test, doctest))]

/// The project's README lies outside every published crate, so its example runs from here.
#[cfg(doctest)]
#[doc = include_str!("../../README.md")]
struct Readme;

mod certificate;
mod fact_a_5;
mod facts_a_6_a_7;
mod facts_a_8_a_9;
mod gates;
mod lemma_3_4;
mod lemma_4_1;
mod lemma_5_1;
mod lemma_5_2;
mod lemma_5_3;
mod lemma_5_4;
mod lemma_a_1;
mod lemma_c_1;
mod lemmas_5_5_5_6;
mod lemmas_c_2_to_c_4;
mod remark_d_7;
mod rounding;
mod support;
mod theorem_4_2;
mod theorem_5_7;
mod theorem_6_1;
mod worst_signs;
