//! Moves a function's arguments into the closure that becomes its body.

use proc_macro2::{Span, TokenStream};
use quote::{ToTokens, format_ident, quote};
use syn::visit_mut::{self, VisitMut};
use syn::{FnArg, Lifetime, Pat, ReturnType, Signature, TypeImplTrait, parse_quote};

/// Gives each parameter a plain name, and returns the statements that bind the original patterns
/// inside a `move` closure. The closure then owns every argument whole, used or not, and drops it
/// when the function would have.
pub(crate) fn rebind(signature: &mut Signature) -> TokenStream {
    let mut statements = TokenStream::new();
    for (index, input) in signature.inputs.iter_mut().enumerate() {
        let parameter = match input {
            FnArg::Receiver(receiver) => {
                let this = receiver.self_token;
                statements.extend(quote!(let _ = &#this;));
                continue;
            }
            FnArg::Typed(parameter) => parameter,
        };
        let (attributes, pattern) = (&parameter.attrs, &parameter.pat);
        let name = match &**pattern {
            Pat::Ident(plain) if plain.by_ref.is_none() && plain.subpat.is_none() => {
                // Keep the name, which the documentation shows. The new span makes it a distinct
                // variable, so that lints such as `unused_variables` judge the binding in the body.
                let mut name = plain.ident.clone();
                name.set_span(Span::mixed_site());
                statements.extend(quote!(#(#attributes)* let #pattern = #name;));
                name
            }
            _ => {
                let name = format_ident!("argument{index}", span = Span::mixed_site());
                statements.extend(quote! {
                    #(#attributes)* let mut #name = #name;
                    #(#attributes)* let #pattern = #name;
                });
                name
            }
        };
        parameter.attrs.retain(|attribute| attribute.path().is_ident("cfg"));
        *parameter.pat = parse_quote!(#name);
    }
    statements
}

/// The annotation that gives a closure the function's result type, unless that has an `impl Trait`,
/// which a closure cannot name.
pub(crate) fn closure_result(output: &ReturnType) -> Option<TokenStream> {
    match output {
        _ if is_opaque(output) => None,
        ReturnType::Default => Some(quote!(-> ())),
        ReturnType::Type(..) => Some(output.to_token_stream()),
    }
}

/// Whether the type has an `impl Trait` in it.
pub(crate) fn is_opaque(output: &ReturnType) -> bool {
    let mut opaque = false;
    EachImplTrait(|_: &mut TypeImplTrait| opaque = true).visit_return_type_mut(&mut output.clone());
    opaque
}

/// Requires every type that the arguments can have to outlive `lifetime`, so that the user need not.
pub(crate) fn require_outliving(signature: &mut Signature, lifetime: &Lifetime) {
    let mut bounded = Vec::new();
    for parameter in signature.generics.type_params_mut() {
        // Add to the user's bounds if there are any. A `where` clause beside them would trigger
        // clippy's `multiple_bound_locations`.
        if parameter.bounds.is_empty() {
            bounded.push(parameter.ident.to_token_stream());
        } else {
            parameter.bounds.push(parse_quote!(#lifetime));
        }
    }
    bounded.extend(signature.receiver().map(|_| quote!(Self)));
    for name in bounded {
        signature.generics.make_where_clause().predicates.push(parse_quote!(#name: #lifetime));
    }
    let mut bound = EachImplTrait(|opaque: &mut TypeImplTrait| {
        opaque.bounds.insert(0, parse_quote!(#lifetime))
    });
    for input in &mut signature.inputs {
        bound.visit_fn_arg_mut(input);
    }
}

struct EachImplTrait<F>(F);

impl<F: FnMut(&mut TypeImplTrait)> VisitMut for EachImplTrait<F> {
    fn visit_type_impl_trait_mut(&mut self, opaque: &mut TypeImplTrait) {
        visit_mut::visit_type_impl_trait_mut(self, opaque);
        self.0(opaque);
    }
}
