//! Working memory that each thread keeps from call to call, so that a warm call neither allocates
//! nor clears it.
//!
//! A [`Buffer`] or a [`List`] takes a block from its thread's pool, and hands it back when it is
//! dropped. Blocks too large to keep come from the global allocator, whose cost is small beside the
//! work that needs them.

use std::alloc::Layout;
use std::cell::RefCell;
use std::marker::PhantomData;
use std::mem::MaybeUninit;
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;

use allocator_api2::alloc::{AllocError, Allocator, Global};
use bytemuck::Pod;

use crate::Error;
use crate::memory::exhausted;

const CACHE_LINE: usize = 64;
/// The bytes of the smallest block, and of the largest that is kept. Each has one cache line more,
/// so that aligning a power of two does not double it.
const SMALLEST_BLOCK: usize = 256;
const LARGEST_BLOCK: usize = 256 << 10;
/// A pool that would pass this many bytes starts anew.
const POOL_BYTES: usize = 2 << 20;
const SIZE_CLASSES: usize = (LARGEST_BLOCK / SMALLEST_BLOCK).ilog2() as usize + 1;

/// Blocks are made of words, which gives them the alignment of every number.
type Word = u64;

/// Free blocks by their size, which is a power of two and a cache line.
struct Pool<W> {
    free: [Vec<Box<[W]>>; SIZE_CLASSES],
    bytes: usize,
}

thread_local! {
    /// These blocks hold only numbers, so they can be read again as they are.
    static NUMBERS: RefCell<Pool<Word>> = const { RefCell::new(Pool::EMPTY) };
    static UNINITIALISED: RefCell<Pool<MaybeUninit<Word>>> = const { RefCell::new(Pool::EMPTY) };
}

/// The words of the block that serves a request for so many `bytes`.
fn block_words(bytes: usize) -> usize {
    let rounded = match bytes.saturating_sub(CACHE_LINE) {
        kept @ ..=LARGEST_BLOCK => kept.max(SMALLEST_BLOCK).next_power_of_two() + CACHE_LINE,
        _ => bytes,
    };
    rounded.div_ceil(size_of::<Word>())
}

/// Work that needs a block too large to keep is long. Idle blocks would only add to its peak.
fn empty_pools() {
    let _ = NUMBERS.try_with(|pool| pool.replace(Pool::EMPTY));
    let _ = UNINITIALISED.try_with(|pool| pool.replace(Pool::EMPTY));
}

impl<W> Pool<W> {
    const EMPTY: Self = Self {
        free: [const { Vec::new() }; SIZE_CLASSES],
        bytes: 0,
    };

    fn class(words: usize) -> Option<usize> {
        let bytes = words
            .saturating_mul(size_of::<W>())
            .checked_sub(CACHE_LINE)?;
        (SMALLEST_BLOCK..=LARGEST_BLOCK)
            .contains(&bytes)
            .then(|| (bytes / SMALLEST_BLOCK).ilog2() as usize)
    }

    fn take(&mut self, words: usize) -> Option<Box<[W]>> {
        let block = self.free[Self::class(words)?].pop()?;
        self.bytes -= size_of_val(&*block);
        Some(block)
    }

    fn keep(&mut self, block: Box<[W]>) {
        let Some(class) = Self::class(block.len()) else {
            return;
        };
        if self.bytes + size_of_val(&*block) > POOL_BYTES {
            *self = Self::EMPTY;
        }
        self.bytes += size_of_val(&*block);
        self.free[class].push(block);
    }
}

/// Room for numbers, which holds whatever was there before.
#[derive(Debug, Default)]
pub struct Buffer<T> {
    words: Box<[Word]>,
    entries: PhantomData<T>,
}

impl<T> Buffer<T> {
    fn release(&mut self) {
        if !self.words.is_empty() {
            let block = std::mem::take(&mut self.words);
            // A thread that is ending has no pool.
            let _ = NUMBERS.try_with(|pool| pool.borrow_mut().keep(block));
        }
    }
}

impl<T> Drop for Buffer<T> {
    fn drop(&mut self) {
        self.release();
    }
}

impl<T: Pod> Buffer<T> {
    /// At least `length` entries from the start of a cache line. They keep their values unless the buffer grows.
    pub(crate) fn at_least(&mut self, length: usize) -> Result<&mut [T], Error> {
        let bytes = length
            .saturating_mul(size_of::<T>())
            .saturating_add(CACHE_LINE);
        if size_of_val(&*self.words) < bytes {
            self.release();
            let words = block_words(bytes);
            let is_pooled = Pool::<Word>::class(words).is_some();
            if !is_pooled {
                empty_pools();
            }
            let kept = NUMBERS.try_with(|pool| pool.borrow_mut().take(words));
            self.words = (kept.ok().flatten())
                .or_else(|| bytemuck::try_zeroed_slice_box(words).ok())
                .ok_or_else(|| exhausted::<T>(length))?;
            // Tests find what relies on earlier contents: all ones are NaN in either type.
            if cfg!(debug_assertions) && is_pooled {
                self.words[..bytes.div_ceil(size_of::<Word>())].fill(Word::MAX);
            }
        }
        let skip = self.words.as_ptr().align_offset(CACHE_LINE);
        let skip = skip.min(CACHE_LINE / size_of::<Word>());
        Ok(bytemuck::cast_slice_mut(&mut self.words[skip..]))
    }

    /// `length` entries, for a length that does not grow with the input. As a vector does, it aborts
    /// if memory runs out.
    pub fn short(&mut self, length: usize) -> &mut [T] {
        match self.at_least(length) {
            Ok(entries) => &mut entries[..length],
            Err(_) => std::alloc::handle_alloc_error(Layout::new::<T>()),
        }
    }

    /// Disjoint slices of these lengths, each from the start of a cache line.
    pub(crate) fn pieces<const N: usize>(
        &mut self,
        lengths: [usize; N],
    ) -> Result<[&mut [T]; N], Error> {
        let padded = |length: usize| length.next_multiple_of(CACHE_LINE / size_of::<T>());
        let mut rest = self.at_least(lengths.into_iter().map(padded).sum())?;
        Ok(lengths.map(|length| {
            let (piece, after) = std::mem::take(&mut rest).split_at_mut(padded(length));
            rest = after;
            &mut piece[..length]
        }))
    }

    pub(crate) fn zeroed_pieces<const N: usize>(
        &mut self,
        lengths: [usize; N],
    ) -> Result<[&mut [T]; N], Error> {
        let mut pieces = self.pieces(lengths)?;
        (pieces.iter_mut()).for_each(|piece| bytemuck::fill_zeroes(piece));
        Ok(pieces)
    }
}

/// The allocator of a [`List`].
#[derive(Clone, Copy, Debug)]
pub struct Pooled;

fn is_pooled(layout: Layout) -> bool {
    layout.size() <= LARGEST_BLOCK && layout.align() <= align_of::<Word>()
}

#[allow(unsafe_code)]
// SAFETY: a pooled layout gets a box that is at least as large and as aligned, and that no one else owns
// until it is handed back. Any other layout goes to the global allocator, both ways.
unsafe impl Allocator for Pooled {
    fn allocate(&self, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
        if !is_pooled(layout) {
            empty_pools();
            return Global.allocate(layout);
        }
        let words = block_words(layout.size());
        let kept = UNINITIALISED.try_with(|pool| pool.borrow_mut().take(words));
        let block = match kept.ok().flatten() {
            Some(block) => block,
            None => {
                let mut block = Vec::new();
                block.try_reserve_exact(words).map_err(|_| AllocError)?;
                block.resize_with(words, MaybeUninit::uninit);
                block.into_boxed_slice()
            }
        };
        let start = NonNull::from(Box::leak(block)).cast();
        Ok(NonNull::slice_from_raw_parts(start, layout.size()))
    }

    unsafe fn deallocate(&self, start: NonNull<u8>, layout: Layout) {
        if !is_pooled(layout) {
            // SAFETY: it came from there, with this layout.
            return unsafe { Global.deallocate(start, layout) };
        }
        let words = NonNull::slice_from_raw_parts(start.cast(), block_words(layout.size()));
        // SAFETY: `allocate` leaked this very box, as the layout fixes its length.
        let block = unsafe { Box::from_raw(words.as_ptr()) };
        let _ = UNINITIALISED.try_with(|pool| pool.borrow_mut().keep(block));
    }
}

type PooledVec<T> = allocator_api2::vec::Vec<T, Pooled>;

/// A vector in scratch memory.
#[derive(Clone, Debug)]
pub struct List<T>(PooledVec<T>);

impl<T> Default for List<T> {
    fn default() -> Self {
        Self(PooledVec::new_in(Pooled))
    }
}

impl<T: Clone> List<T> {
    /// As `vec![item; length]`.
    pub fn filled(item: T, length: usize) -> Self {
        let mut list = Self::default();
        list.resize(length, item);
        list
    }
}

impl<T> Deref for List<T> {
    type Target = PooledVec<T>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl<T> DerefMut for List<T> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}

impl<T> FromIterator<T> for List<T> {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        let mut list = Self::default();
        list.extend(items);
        list
    }
}

impl<T> IntoIterator for List<T> {
    type Item = T;
    type IntoIter = allocator_api2::vec::IntoIter<T, Pooled>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_comes_back_to_the_next_of_its_size() {
        let first = List::filled(1_u8, 3000).as_ptr().addr();
        let held = List::filled(2.0_f64, 500);
        assert_eq!(held.as_ptr().addr(), first);
        assert_ne!(List::filled(3_u8, 3000).as_ptr().addr(), first);
        assert!(held.iter().all(|&entry| entry == 2.0));

        let first = Buffer::<f32>::default().short(700).as_ptr().addr();
        assert_eq!(Buffer::<f64>::default().short(300).as_ptr().addr(), first);
        assert!(first.is_multiple_of(CACHE_LINE));
    }

    #[test]
    fn a_list_grows_past_the_largest_block_and_a_pool_stays_small() {
        let mut list = List::default();
        (0..300_000_u32).for_each(|item| list.push(item));
        assert!(list.into_iter().eq(0..300_000));
        drop(vec![List::filled(0_u8, LARGEST_BLOCK); 11]);
        let kept = UNINITIALISED.with_borrow(|pool| pool.bytes);
        assert!((LARGEST_BLOCK..=POOL_BYTES).contains(&kept));
    }
}
