//! Turns a page of `docs/` into the documentation of a module of `fiber_context::manual`.
//!
//! The pages link to each other, and to source files, by relative paths. Those lead nowhere in
//! rustdoc's output, so they are rewritten.

use std::path::PathBuf;
use std::{env, fs};

use proc_macro2::{Literal, TokenStream};
use quote::ToTokens;
use syn::{Error, LitStr, Result};

/// Reads the file at `path`, from the root of the package that is being documented.
pub fn page(path: LitStr) -> Result<TokenStream> {
    let root = PathBuf::from(env::var_os("CARGO_MANIFEST_DIR").unwrap_or_default());
    let text = fs::read_to_string(root.join(path.value()))
        .map_err(|error| Error::new(path.span(), format!("cannot read this page: {error}")))?;
    Ok(Literal::string(&rewrite_links(&text)).into_token_stream())
}

fn rewrite_links(mut rest: &str) -> String {
    let mut output = String::new();
    while let Some((before, after)) = rest.split_once("](")
        && let Some((target, after)) = after.split_once(')')
    {
        let (file, anchor) = target.split_at(target.find('#').unwrap_or(target.len()));
        if let Some(path) = file.strip_prefix("../")
            && let Some((before, label)) = before.rsplit_once('[')
        {
            // A file outside the manual has no page to link to, so give its path.
            output += &if path.ends_with(label.trim_matches('`')) {
                format!("{before}`{path}`")
            } else {
                format!("{before}{label} (`{path}`)")
            };
        } else if let Some(page) = file.strip_suffix(".md").filter(|page| !page.contains('/')) {
            output += &format!("{before}](crate::manual::{}{anchor})", page.replace('-', "_"));
        } else {
            output += &format!("{before}]({target})");
        }
        rest = after;
    }
    output + rest
}

#[cfg(test)]
mod tests {
    use super::rewrite_links;

    #[test]
    fn a_link_to_a_page_leads_to_its_module() {
        assert_eq!(
            rewrite_links("[a](bare-metal.md#interrupts), [b](guide.md)."),
            "[a](crate::manual::bare_metal#interrupts), [b](crate::manual::guide)."
        );
    }

    #[test]
    fn a_link_to_another_file_becomes_its_path() {
        assert_eq!(
            rewrite_links("[ui](../tests/ui) and [an example](../examples/merge.rs)"),
            "`tests/ui` and an example (`examples/merge.rs`)"
        );
    }

    #[test]
    fn other_text_is_kept() {
        let text = "[a](#limits), [b](https://example.com/b.md), `calls[0](x)`, `calls[1](";
        assert_eq!(rewrite_links(text), text);
    }
}
