//! PyTorch can make a thread flush subnormal numbers to zero, and new threads inherit that. No bound is
//! proved there, so whatever computes first switches it off.
#![allow(unsafe_code)]

/// While it lives, this thread keeps subnormal numbers.
pub struct Kept(register::Word);

impl Kept {
    pub fn here() -> Self {
        let before = register::read();
        if before & register::FLUSHING != 0 {
            register::write(before & !register::FLUSHING);
        }
        Self(before & register::FLUSHING)
    }
}

impl Drop for Kept {
    fn drop(&mut self) {
        if self.0 != 0 {
            register::write(register::read() | self.0);
        }
    }
}

#[cfg(target_arch = "x86_64")]
mod register {
    use std::arch::asm;

    pub type Word = u32;
    /// The bits FTZ and DAZ of MXCSR.
    pub const FLUSHING: Word = 1 << 15 | 1 << 6;

    pub fn read() -> Word {
        let mut word = 0;
        // SAFETY: it writes these four bytes.
        unsafe { asm!("stmxcsr [{}]", in(reg) &raw mut word, options(nostack)) };
        word
    }

    pub fn write(word: Word) {
        // SAFETY: the word differs from the register only in `FLUSHING`.
        unsafe { asm!("ldmxcsr [{}]", in(reg) &raw const word, options(nostack)) };
    }
}

#[cfg(target_arch = "aarch64")]
mod register {
    use std::arch::asm;

    pub type Word = u64;
    /// The bit FZ of FPCR.
    pub const FLUSHING: Word = 1 << 24;

    pub fn read() -> Word {
        let word;
        // SAFETY: any program may read this register.
        unsafe { asm!("mrs {}, fpcr", out(reg) word, options(nostack)) };
        word
    }

    pub fn write(word: Word) {
        // SAFETY: the word differs from the register only in `FLUSHING`.
        unsafe { asm!("msr fpcr, {}", in(reg) word, options(nostack)) };
    }
}

/// PyTorch flushes on no other processor.
#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
mod register {
    pub type Word = u8;
    pub const FLUSHING: Word = 1;

    pub fn read() -> Word {
        0
    }

    pub fn write(_: Word) {}
}
