//! Loops over short rows are several times as fast when the compiler knows their length.

/// Evaluates `body` with `name` bound to `width`, which is a constant if it is a common one.
#[doc(hidden)]
#[macro_export]
macro_rules! with_width {
    ($width:expr, |$name:ident| $body:expr) => {
        match $width {
            4 => {
                let $name: usize = 4;
                $body
            }
            8 => {
                let $name: usize = 8;
                $body
            }
            $name => $body,
        }
    };
}
