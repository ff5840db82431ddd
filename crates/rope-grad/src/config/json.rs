//! JSON as editors and Python write it.

use serde_json::{Map, Value};

use crate::Error;

pub(super) fn parse_object(bytes: &[u8]) -> Result<Map<String, Value>, Error> {
    // JSON starts with an ASCII character, so a zero byte betrays UTF-16. A mark overrides the guess.
    let encoding = match bytes {
        [0, _, ..] => encoding_rs::UTF_16BE,
        [_, 0, ..] => encoding_rs::UTF_16LE,
        _ => encoding_rs::UTF_8,
    };
    let text = encoding
        .decode(bytes)
        .0
        .replace("\r\n", "\n")
        .replace('\r', "\n");
    serde_json::from_str(&quote_non_finite(&text))
        .map_err(|error| Error::Config(format!("the configuration is not a JSON object: {error}")))
}

/// Python reads and writes `Infinity`, `NaN` and `1e999`, which JSON lacks. As strings, they are an
/// error only in a field that is read.
fn quote_non_finite(text: &str) -> String {
    let mut quoted = String::with_capacity(text.len());
    let mut rest = text;
    while let Some(first) = rest.chars().next() {
        let length = if first == '"' {
            string_length(rest)
        } else {
            let in_word = |c: char| c.is_ascii_alphanumeric() || "+-.".contains(c);
            let word = rest.find(|c| !in_word(c)).unwrap_or(rest.len());
            word.max(first.len_utf8())
        };
        let token;
        (token, rest) = rest.split_at(length);
        let non_finite = token.parse().is_ok_and(|number: f64| !number.is_finite());
        let quote = if non_finite { "\"" } else { "" };
        quoted.extend([quote, token, quote]);
    }
    quoted
}

/// Of the string that `text` starts with, both quotes included.
fn string_length(text: &str) -> usize {
    let mut bytes = text.bytes().enumerate().skip(1);
    while let Some((index, byte)) = bytes.next() {
        match byte {
            b'"' => return index + 1,
            b'\\' => drop(bytes.next()),
            _ => {}
        }
    }
    text.len()
}
