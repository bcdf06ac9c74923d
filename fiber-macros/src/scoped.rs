//! `#[fiber(scoped)]`: the signature gains a scope, which every borrow must outlive.

use proc_macro2::{Span, TokenStream};
use quote::{ToTokens, format_ident, quote};
use syn::visit_mut::{self, VisitMut};
use syn::{
    FnArg, Ident, Lifetime, ParenthesizedGenericArguments, ReceiverKind, Signature, Type,
    TypeFnPtr, TypeReference, parse_quote,
};

/// The scope's lifetime. Lifetimes have no hygiene, hence the underscores.
pub(crate) fn lifetime() -> Lifetime {
    Lifetime::new("'__scope", Span::call_site())
}

/// The parameter that takes the scope.
pub(crate) fn parameter() -> Ident {
    format_ident!("scope", span = Span::mixed_site())
}

/// Names the lifetimes that the arguments leave out, so that they can be bounded.
///
/// The types that the fiber sends and receives stand in `resumer` and in the result. Their elided
/// lifetimes follow the rule for a function's result: the lifetime of `self`, or else the only one
/// among the arguments. Failing that, they get the scope's.
pub(crate) fn name_lifetimes(signature: &mut Signature, resumer: &mut Type) {
    let mut added = Vec::new();
    let mut fresh = || {
        added.push(Lifetime::new(&format!("'__borrow{}", added.len()), Span::call_site()));
        added[added.len() - 1].clone()
    };
    let mut of_self = None;
    for input in &mut signature.inputs {
        if let FnArg::Receiver(receiver) = input
            && let ReceiverKind::Reference(_, lifetime, _) = &mut receiver.kind
        {
            of_self = Some(named(lifetime, &mut fresh).clone());
        }
        Elided(&mut fresh).visit_fn_arg_mut(input);
    }
    for (index, name) in added.iter().enumerate() {
        signature.generics.params.insert(index, parse_quote!(#name));
    }

    let all: Vec<_> = signature.generics.lifetimes().map(|parameter| &parameter.lifetime).collect();
    let only = if let [only] = all[..] { only.clone() } else { lifetime() };
    let passed = of_self.unwrap_or(only);
    let mut elided = Elided(|| passed.clone());
    elided.visit_return_type_mut(&mut signature.output);
    // The outer reference of `&Yielder` is lent by the coroutine itself, so it stays elided.
    let yielder = match resumer {
        Type::Tuple(pair) if pair.elems.len() == 2 => {
            elided.visit_type_mut(&mut pair.elems[1]);
            &mut pair.elems[0]
        }
        other => other,
    };
    elided.visit_type_mut(referent(yielder));
}

fn referent(ty: &mut Type) -> &mut Type {
    match ty {
        Type::Group(group) => referent(&mut group.elem),
        Type::Paren(paren) => referent(&mut paren.elem),
        Type::Reference(reference) => &mut reference.elem,
        other => other,
    }
}

/// Adds the scope after `self`, and has every lifetime outlive it.
pub(crate) fn add_scope(signature: &mut Signature, root: &TokenStream) {
    let (scope, name) = (lifetime(), parameter());
    let mut bounded = Vec::new();
    for parameter in signature.generics.lifetimes_mut() {
        if parameter.bounds.is_empty() {
            bounded.push(parameter.lifetime.to_token_stream());
        } else {
            parameter.bounds.push(scope.clone());
        }
    }
    let own: Vec<_> = signature.generics.type_params().map(|own| own.ident.to_string()).collect();
    // An argument's type may use lifetimes of an enclosing `impl`, which this macro cannot see. So
    // bound the whole type.
    bounded.extend(signature.inputs.iter().filter_map(|input| match input {
        FnArg::Typed(parameter) if parameter.attrs.is_empty() => {
            nameable(&parameter.ty).filter(|ty| !own.contains(&ty.to_string()))
        }
        _ => None,
    }));
    for subject in bounded {
        signature.generics.make_where_clause().predicates.push(parse_quote!(#subject: #scope));
    }
    signature.generics.params.insert(0, parse_quote!(#scope));
    let place = usize::from(signature.receiver().is_some());
    signature.inputs.insert(place, parse_quote!(#name: &#scope #root::Scope<#scope, '_>));
}

/// The type, unless it has an `impl Trait`, which no `where` clause may name.
fn nameable(ty: &Type) -> Option<TokenStream> {
    (!crate::arguments::is_opaque(&parse_quote!(-> #ty))).then(|| quote!(#ty))
}

fn named(lifetime: &mut Option<Lifetime>, name: impl FnOnce() -> Lifetime) -> &Lifetime {
    lifetime.take_if(|given| given.ident == "_");
    lifetime.get_or_insert_with(name)
}

/// Replaces each elided lifetime.
struct Elided<F>(F);

impl<F: FnMut() -> Lifetime> VisitMut for Elided<F> {
    fn visit_type_reference_mut(&mut self, reference: &mut TypeReference) {
        named(&mut reference.lifetime, &mut self.0);
        visit_mut::visit_type_reference_mut(self, reference);
    }

    fn visit_lifetime_mut(&mut self, lifetime: &mut Lifetime) {
        if lifetime.ident == "_" {
            *lifetime = self.0();
        }
    }

    // Function types and `Fn` bounds elide lifetimes of their own.
    fn visit_type_fn_ptr_mut(&mut self, _: &mut TypeFnPtr) {}
    fn visit_parenthesized_generic_arguments_mut(&mut self, _: &mut ParenthesizedGenericArguments) {
    }
}
