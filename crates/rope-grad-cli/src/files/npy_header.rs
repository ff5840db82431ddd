//! The header of a `.npy` file: a Python dictionary, with the type in any spelling that NumPy takes.

use std::ffi::c_long;

use anyhow::{Context, Result, bail, ensure};
use py_literal::Value;

use super::PICKLE_ADVICE;
use super::stored::Kind;

/// The parser recurses on brackets, and may read each level twice.
const MAX_BRACKETS: usize = 8;
const MALFORMED: &str = "its .npy header is malformed";

pub(super) struct Header {
    pub kind: Kind,
    pub big_endian: bool,
    pub fortran_order: bool,
    pub shape: Vec<usize>,
}

impl Header {
    pub(super) fn parse(text: &str) -> Result<Self> {
        let text = on_one_line(text);
        ensure!(
            text.matches(['(', '[', '{']).count() <= MAX_BRACKETS,
            "it is not a plain array of numbers"
        );
        let dictionary = text.trim().parse::<Value>().ok().context(MALFORMED)?;
        let entries = dictionary.as_dict().context(MALFORMED)?;
        // As in Python, the last of two equal keys counts.
        let entry = |name: &str| {
            let found =
                (entries.iter()).rfind(|(key, _)| key.as_string().is_some_and(|key| key == name));
            found
                .map(|(_, value)| value)
                .with_context(|| format!("{MALFORMED}: it has no {name}"))
        };
        let (kind, big_endian) = element(entry("descr")?)?;
        let lengths = match entry("shape")? {
            Value::Tuple(lengths) | Value::List(lengths) => lengths.iter().map(length),
            _ => bail!("{MALFORMED}: its shape is no tuple"),
        };
        Ok(Self {
            kind,
            big_endian,
            fortran_order: entry("fortran_order")?.as_boolean().context(MALFORMED)?,
            shape: lengths.collect::<Result<_>>()?,
        })
    }
}

/// Drops what the parser does not know: line breaks, comments, and Python 2's `4L` and `u'f4'`.
fn on_one_line(text: &str) -> String {
    let mut line = String::new();
    for part in text.split(['\n', '\r']) {
        let code = part.split('#').next().unwrap_or_default();
        let mut characters = code.trim_end_matches('\\').chars().peekable();
        let mut quote = None;
        while let Some(character) = characters.next() {
            let is_mark = match character {
                'L' => line
                    .trim_end()
                    .ends_with(|last: char| last.is_ascii_digit()),
                'u' | 'U' | 'r' | 'R' => matches!(characters.peek(), Some('\'' | '"')),
                _ => false,
            };
            if quote.is_some() || !is_mark {
                line.push(character);
            }
            if matches!(character, '\'' | '"') && quote.is_none_or(|open| open == character) {
                quote = quote.xor(Some(character));
            }
        }
        line.push(' ');
    }
    line
}

/// A length past the range is left to the limits on sizes.
fn length(value: &Value) -> Result<usize> {
    let number = value.as_integer().filter(|&number| *number >= 0.into());
    let number = number.with_context(|| format!("{MALFORMED}: its shape holds {value}"))?;
    Ok(usize::try_from(number).unwrap_or(usize::MAX))
}

/// The kind of the entries, and whether they are big-endian.
fn element(descr: &Value) -> Result<(Kind, bool)> {
    let spelling = match descr {
        Value::String(spelling) => spelling,
        // A type with the shape of one entry.
        Value::Tuple(pair) if pair.get(1) == Some(&Value::Tuple(Vec::new())) => {
            return element(&pair[0]);
        }
        _ => bail!("it is a structured array, not a plain array of numbers"),
    };
    let name = spelling
        .strip_prefix(['<', '>', '=', '|'])
        .unwrap_or(spelling);
    let kind = match name {
        "f2" | "e" | "float16" | "half" => Kind::F16,
        "f4" | "f" | "float32" | "single" => Kind::F32,
        "f8" | "d" | "float64" | "double" | "float" => Kind::F64,
        // NumPy has no name for bfloat16, and saves it as two raw bytes.
        "V2" | "bfloat16" => Kind::Bf16,
        "b1" | "?" | "bool" | "bool_" => Kind::Bool,
        "i1" | "b" | "int8" | "byte" => Kind::Signed(1),
        "i2" | "h" | "int16" | "short" => Kind::Signed(2),
        "i4" | "i" | "int32" | "intc" => Kind::Signed(4),
        "i8" | "q" | "int64" | "longlong" => Kind::Signed(8),
        "l" | "long" => Kind::Signed(size_of::<c_long>()),
        "n" | "p" | "int" | "int_" | "intp" => Kind::Signed(size_of::<isize>()),
        "u1" | "B" | "uint8" | "ubyte" => Kind::Unsigned(1),
        "u2" | "H" | "uint16" | "ushort" => Kind::Unsigned(2),
        "u4" | "I" | "uint32" | "uintc" => Kind::Unsigned(4),
        "u8" | "Q" | "uint64" | "ulonglong" => Kind::Unsigned(8),
        "L" | "ulong" => Kind::Unsigned(size_of::<c_long>()),
        "N" | "P" | "uint" | "uintp" => Kind::Unsigned(size_of::<usize>()),
        "O" | "O4" | "O8" | "object" | "object_" => bail!(PICKLE_ADVICE),
        _ => bail!("its type {spelling} is not supported; use f16, bf16, f32 or f64"),
    };
    Ok((kind, spelling.starts_with('>')))
}
