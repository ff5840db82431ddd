//! DIMACS as it is found.

use seth_reduction::{Error, Formula};

#[test]
fn every_habit_gives_the_same_formula() {
    let want = Formula::new(3, vec![vec![1, -2], vec![], vec![3]]).unwrap();
    let utf16: Vec<u8> = "\u{feff}p cnf 3 3\r\n1 -2 0 0 3 0"
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    for bytes in [
        &b"p cnf 3 3\n1 -2 0\n0\n3 0\n"[..],
        b"\xef\xbb\xbfc caf\xe9\r\np  cnf\t3 3 \r\n1\t\r\nc between\r\n\r\n -2 0 0 c after\r\n+3 0",
        b"p cnf 3 3\r1 -2 0\r0\r3 0\r\x1a",
        b"p cnf 3 3\n1 -2 0\n0\n3 0\n%\n0\n\n",
        b"p cnf 3 3\n1 -2 0\n0\n3",
        &utf16,
    ] {
        assert_eq!(Formula::from_dimacs(bytes).unwrap(), want);
    }
}

#[test]
fn a_mistake_names_its_line() {
    for (text, want) in [
        ("", 1),
        ("c\n1 2 0\n", 2),
        ("p wcnf 2 1\n", 1),
        ("p cnf 2 -1\n", 1),
        ("p cnf 2 1\r\n\r\n1 x 0\r\n", 3),
        ("p cnf 2 1\n1 3 0\n", 2),
        ("p cnf 2 1\n99999999999 0\n", 2),
        ("p cnf 2 1\n1 0\n2 0\n", 3),
        ("p cnf 2 3\n1 0\n2 0\n\n", 3),
        ("p cnf 2 1\np cnf 2 1\n", 2),
    ] {
        assert!(
            matches!(Formula::from_dimacs(text.as_bytes()), Err(Error::Syntax { line, .. }) if line == want),
            "{text:?}"
        );
    }
}
