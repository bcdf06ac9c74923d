//! What does not compile. Each file in `ui/` states one guarantee, beside the error that keeps it.
//!
//! After a change of wording, `TRYBUILD=overwrite cargo test --test ui` rewrites the errors.

#[test]
fn misuse_does_not_compile() {
    trybuild::TestCases::new().compile_fail("tests/ui/**/*.rs");
}
