//! Reading DIMACS CNF.

use crate::{Error, Formula};

impl Formula {
    /// Reads a header `p cnf VARIABLES CLAUSES`, then that many clauses, each ended by 0.
    ///
    /// A word that starts with `c` begins a comment, and `%` ends the file, as in SATLIB. Clauses may
    /// span lines, and the last may lack its 0. Any line ending is read, in UTF-8 or marked UTF-16.
    ///
    /// # Errors
    /// [`Error::Syntax`], which names the line.
    pub fn from_dimacs(bytes: &[u8]) -> Result<Self, Error> {
        let text = encoding_rs::UTF_8.decode(bytes).0.replace("\r\n", "\n");
        let (mut header, mut clauses, mut open, mut last_line) =
            (None::<[usize; 2]>, Vec::new(), Vec::new(), 1);
        for (content, line) in text.split(['\n', '\r']).zip(1..) {
            let syntax = |cause: String| Error::Syntax { line, cause };
            let words = words_before_comment(content);
            match (words.as_slice(), header) {
                ([], _) => continue,
                ([first, ..], _) if first.starts_with('%') => break,
                (["p" | "P", ..], Some(_)) => {
                    return Err(syntax("there is a second header".into()));
                }
                (_, None) => {
                    header = Some(read_header(&words).ok_or_else(|| {
                        syntax("expected the header `p cnf VARIABLES CLAUSES`".into())
                    })?)
                }
                (_, Some([variables, expected])) => {
                    for word in words {
                        let literal: i32 = word.parse().map_err(|_| {
                            syntax(format!(
                                "{:?} is not a literal",
                                word.chars().take(24).collect::<String>()
                            ))
                        })?;
                        if literal.unsigned_abs() as usize > variables {
                            return Err(syntax(format!(
                                "the literal {literal} is past the header's {variables} variables"
                            )));
                        }
                        if clauses.len() == expected {
                            return Err(syntax(format!(
                                "there are more clauses than the header's {expected}"
                            )));
                        }
                        if literal == 0 {
                            clauses.push(std::mem::take(&mut open))
                        } else {
                            open.push(literal)
                        }
                    }
                }
            }
            last_line = line;
        }
        let at_end = |cause: String| Error::Syntax {
            line: last_line,
            cause,
        };
        let [variables, expected] =
            header.ok_or_else(|| at_end("there is no header `p cnf VARIABLES CLAUSES`".into()))?;
        clauses.extend((!open.is_empty()).then_some(open));
        if clauses.len() < expected {
            return Err(at_end(format!(
                "the file ends after {} of the header's {expected} clauses",
                clauses.len()
            )));
        }
        Self::new(variables, clauses)
    }
}

fn words_before_comment(line: &str) -> Vec<&str> {
    // Old editors end a file with Ctrl-Z, and joined files have a byte-order mark in the middle.
    let separator =
        |character: char| character.is_whitespace() || matches!(character, '\u{1a}' | '\u{feff}');
    let mut words = Vec::new();
    for word in line.split(separator).filter(|word| !word.is_empty()) {
        if word.starts_with(['c', 'C']) && !matches!(words[..], ["p" | "P"]) {
            break;
        }
        words.push(word);
    }
    words
}

fn read_header(words: &[&str]) -> Option<[usize; 2]> {
    let ["p" | "P", format, variables, clauses] = words else {
        return None;
    };
    format
        .eq_ignore_ascii_case("cnf")
        .then_some([variables.parse().ok()?, clauses.parse().ok()?])
}
