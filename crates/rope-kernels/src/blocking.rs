//! Every size by which work is cut, from the largest piece to the smallest.
//!
//! A *panel* is what is packed at a time. A *chunk* of queries reads one state of the polynomial. A
//! *tile* of queries lies across the lanes, and meets a *block* of keys at a time.

/// Keys are packed again for each panel of queries, so these are long. With its sums, a panel takes twice as much.
const QUERY_PANEL_BYTES: usize = 1 << 20;
/// Wide heads pay the most for packing their keys.
const LEAST_QUERY_PANEL: usize = 2048;
/// This crate's tests get short panels of both kinds, so that small cases cross many.
pub(crate) const MAX_QUERY_PANEL: usize = if cfg!(test) { 256 } else { 8192 };
/// Every tile of a panel of queries reads these, from the second-level cache.
const KEY_PANEL_BYTES: usize = 768 << 10;
const MAX_KEY_PANEL: usize = if cfg!(test) { 4 } else { 64 } * BLOCK_KEYS;

/// Longer chunks spread the cost of weighing the state, but have more exact pairs.
pub const SHORT_CHUNK: usize = 256;
/// Every chunk's length divides this.
pub const LONG_CHUNK: usize = 512;
/// For a state so small that the diagonal is most of the work.
pub const BRIEF_CHUNK: usize = 64;
/// States with this many entries get long chunks.
pub(crate) const LARGE_STATE: usize = 20_000;
/// The same on spheres, where weighing costs more.
pub(crate) const LARGE_STATE_ON_SPHERES: usize = 8_000;
/// Tokens that join a running sum as one term. The monitor is asked after each.
pub(crate) const PIECE: usize = 512;

/// The most vectors of tokens that are summed in their own type before they join a state.
pub(crate) const JOINING_VECTORS: usize = 64;
/// The most bytes of those in a row, so that their terms stay in the first-level cache.
const JOINING_BYTES: usize = 2048;

/// The vectors of tokens that read a state together.
pub(crate) const TOKEN_VECTORS: usize = 4;

/// The bytes of one row of a tile: eight AVX-512 vectors.
const TILE_ROW_BYTES: usize = 512;
pub(crate) const MAX_TILE_ROWS: usize = tile_rows::<f32>();
/// Keys in a block of scores, which then fills most of the first-level cache.
pub(crate) const BLOCK_KEYS: usize = 48;
/// The keys of a *run*, whose blocks a row adds up plainly. Runs are added with compensation, so that
/// rounding does not grow with the length.
pub(crate) const RUN_KEYS: usize = if cfg!(test) { 3 } else { 16 } * BLOCK_KEYS;
/// Along the diagonal, much of a longer block would be masked.
pub(crate) const DIAGONAL_KEYS: usize = 32;
/// Wide heads are summed in runs of channels. That shortens the chain of roundings, and keeps the
/// queries of a run in cache.
pub(crate) const RUN_CHANNELS: usize = 64;

/// The keys that a few queries meet at a time. Longer sums would round more.
pub const DECODE_BLOCK_KEYS: usize = 128;

/// `entries` is the width of a key and its value together.
pub(crate) fn query_panel_rows<T>(entries: usize) -> usize {
    let fitting = QUERY_PANEL_BYTES / size_of::<T>() / entries;
    let fitting = fitting.max(LEAST_QUERY_PANEL.min(2 * fitting));
    (fitting.min(MAX_QUERY_PANEL) / tile_rows::<T>()).max(1) * tile_rows::<T>()
}

pub(crate) fn key_panel_rows<T>(entries: usize) -> usize {
    let fitting = KEY_PANEL_BYTES / size_of::<T>() / entries;
    match fitting {
        ..RUN_KEYS => (fitting / BLOCK_KEYS).max(4) * BLOCK_KEYS,
        // A tile starts anew with each run, so further ones gain little.
        _ => ((fitting / 2).min(MAX_KEY_PANEL) / RUN_KEYS).max(1) * RUN_KEYS,
    }
}

/// The vectors of this many bytes that join a state as one term.
pub(crate) fn joining_vectors(bytes: usize) -> usize {
    JOINING_VECTORS.min(JOINING_BYTES / bytes)
}

/// Queries in a tile.
pub(crate) const fn tile_rows<T>() -> usize {
    TILE_ROW_BYTES / size_of::<T>()
}

/// The distance between the rows of a tile. One more cache line keeps them from sharing cache sets.
pub(crate) const fn stride<T>() -> usize {
    (TILE_ROW_BYTES + 64) / size_of::<T>()
}
