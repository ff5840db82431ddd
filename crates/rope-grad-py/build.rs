//! `make test` builds this module with cargo alone, without maturin.

fn main() {
    // There, the linker must be told that Python's symbols come from the interpreter.
    if std::env::var("CARGO_CFG_TARGET_OS").as_deref() == Ok("macos") {
        println!("cargo::rustc-cdylib-link-arg=-Wl,-undefined,dynamic_lookup");
    }
    println!("cargo::rerun-if-changed=build.rs");
}
