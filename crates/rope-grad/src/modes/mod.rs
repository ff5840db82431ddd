//! The ways to run attention: on a whole sequence, as a stream, in shards, or only on paper.

mod forecast;
mod instances;
mod shard;
mod stream;
mod whole;

pub use forecast::Forecast;
pub use instances::instantiate;
pub use shard::{Shard, Survey};
pub use stream::{Stream, StreamSnapshot};
