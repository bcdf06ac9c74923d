//! `#[grow_stack]`: the body becomes the closure of `stack::with_room`.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote};
use syn::{Result, parse_quote};

use crate::arguments::{closure_result, rebind};
use crate::options::{Options, plain_function};

/// Enough for a panic that prints a backtrace.
const DEFAULT_ROOM: usize = 64 * 1024;

pub(crate) fn expand(options: TokenStream, item: TokenStream) -> Result<TokenStream> {
    let Options { root, size, .. } = Options::parse(options, "room", &[])?;
    let mut function =
        plain_function(item, "grow_stack", "put the attribute on a function that it calls")?;

    let room = size.map_or_else(|| quote!(#DEFAULT_ROOM), ToTokens::into_token_stream);
    let bindings = rebind(&mut function.sig);
    let result = closure_result(&function.sig.output);
    let body = &function.block.stmts;
    function.block.stmts = parse_quote! {
        #root::stack::with_room(#room, move || #result { #bindings #(#body)* })
    };
    Ok(function.into_token_stream())
}
