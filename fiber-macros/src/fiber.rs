//! `#[fiber]`: the body becomes the closure of a fiber, generator or coroutine.
//!
//! The first parameter moves from the signature to the closure, and the result type becomes the handle:
//!
//! ```text
//! #[fiber]
//! fn countdown(caller: Fiber, from: u32) -> Fiber { BODY }
//!
//! fn countdown(from: u32) -> <Fiber as Resumer>::Handle {
//!     __private::fiber(None, move |resumer: Fiber| -> Fiber { let caller = resumer; BODY })
//! }
//! ```
//!
//! A macro sees only how a type is spelled. So traits such as `Resumer` work out the handle's type,
//! which lets the user write a type alias.

use std::mem;

use proc_macro2::{Span, TokenStream, TokenTree};
use quote::{ToTokens, format_ident, quote, quote_spanned};
use syn::{
    Error, Expr, FnArg, ItemFn, Lifetime, PatType, ReceiverKind, Result, ReturnType, Signature,
    Stmt, Type, parse_quote, parse_quote_spanned,
};

use crate::arguments::{closure_result, rebind, require_outliving};
use crate::options::{Options, plain_function};
use crate::scoped;

/// What differs between the three kinds.
struct Shape {
    /// The type in the user's first parameter from which the others are derived. Errors point at it.
    source_type: Type,
    /// What a call returns.
    handle: TokenStream,
    /// The constructor's type arguments.
    generics: TokenStream,
    /// The closure's parameters.
    parameters: TokenStream,
    /// The value of the function's first parameter, made from those.
    first: TokenStream,
}

pub(crate) fn expand(options: TokenStream, item: TokenStream) -> TokenStream {
    let is_scoped = options.clone().into_iter().any(|token| token.to_string() == "scoped");
    transform(options, item.clone()).unwrap_or_else(|error| {
        let error = error.into_compile_error();
        let Ok(mut function) = syn::parse2::<ItemFn>(item) else { return error };
        // Emit a stub with the parameters that callers expect, and the error as its result type. Its
        // callers then get no further errors.
        let _ = take_first_parameter(&mut function.sig, "");
        if is_scoped {
            let place = usize::from(function.sig.receiver().is_some());
            function.sig.inputs.insert(place, parse_quote!(_: impl ::core::marker::Sized));
        }
        function.sig.output = ReturnType::Type(Default::default(), Box::new(Type::Verbatim(error)));
        function.block = parse_quote!({ loop {} });
        function.into_token_stream()
    })
}

fn transform(options: TokenStream, item: TokenStream) -> Result<TokenStream> {
    let Options { root, size, kind, scoped } =
        Options::parse(options, "stack_size", &["generator", "coroutine", "scoped"])?;
    let mut function =
        plain_function(item, "fiber", "remove `async`, or await inside a `FiberFuture`")?;
    let signature = &mut function.sig;
    let runtime = quote!(#root::__private);

    let example = if kind.is_some() { "y: &Yielder<(), T>" } else { "caller: Fiber" };
    let mut resumer = take_first_parameter(signature, example)?;
    let lifetime = if scoped {
        scoped::name_lifetimes(signature, &mut resumer.ty);
        scoped::lifetime()
    } else {
        refuse_borrows(signature)?;
        parse_quote!('static)
    };
    let extent = scoped.then(|| quote!(, #root::Scoped<#lifetime>));
    let Shape { source_type, handle, generics, parameters, first } = match kind {
        None => fiber(&root, &resumer.ty, signature)?,
        Some("generator") => generator(&root, &resumer.ty, &signature.output, extent)?,
        Some(_) => coroutine(&root, &resumer.ty, &signature.output, extent)?,
    };

    let name = format_ident!("{}{}", if scoped { "scoped_" } else { "" }, kind.unwrap_or("fiber"));
    let constructor = quote!(#runtime::#name::<#generics>);
    let [handle, constructor] =
        [handle, constructor].map(|tokens| with_span_of(tokens, &source_type));
    let result = closure_result(&signature.output);
    signature.output = parse_quote_spanned!(signature.paren_token.span.close()=> -> #handle);
    require_outliving(signature, &lifetime);
    let bindings = rebind(signature);
    let scope = scoped.then(|| {
        function.attrs.push(parse_quote!(#[allow(clippy::type_complexity)]));
        scoped::add_scope(signature, &root);
        let name = scoped::parameter();
        quote!(#name,)
    });
    let size = match size {
        Some(bytes) => quote!(#runtime::Some::<#runtime::usize>(#bytes)),
        None => quote!(#runtime::None),
    };
    let PatType { attrs, pat, .. } = resumer;
    let body = &function.block.stmts;
    // Inlined, the body would lose its name in backtraces and profiles that have no debug info.
    let call = quote! {
        #constructor(#scope #size, #[inline(never)] move |#parameters| #result {
            #(#attrs)* let #pat = #first;
            #bindings
            #(#body)*
        })
    };
    function.block.stmts = vec![Stmt::Expr(Expr::Verbatim(with_span_of(call, &source_type)), None)];
    Ok(function.into_token_stream())
}

fn take_first_parameter(signature: &mut Signature, example: &str) -> Result<PatType> {
    let mut first = None;
    for input in mem::take(&mut signature.inputs) {
        match input {
            FnArg::Typed(parameter) if first.is_none() => first = Some(parameter),
            other => signature.inputs.push(other),
        }
    }
    first.ok_or_else(|| {
        let advice = format!(
            "a `#[fiber]` function needs a first parameter for its resumer: write `{example}`"
        );
        Error::new(signature.paren_token.span.join(), advice)
    })
}

fn refuse_borrows(signature: &Signature) -> Result<()> {
    let is_short =
        |lifetime: &Option<Lifetime>| lifetime.as_ref().is_none_or(|name| name.ident != "static");
    for input in &signature.inputs {
        let borrow = match input {
            FnArg::Receiver(receiver) => match &receiver.kind {
                ReceiverKind::Reference(_, lifetime, _) if is_short(lifetime) => {
                    receiver.to_token_stream()
                }
                _ => continue,
            },
            FnArg::Typed(parameter) => match ungroup(&parameter.ty) {
                Type::Reference(reference) if is_short(&reference.lifetime) => {
                    reference.to_token_stream()
                }
                _ => continue,
            },
        };
        let advice = "a fiber can outlive this borrow: take the argument by value, or write `#[fiber(scoped)]` and pass a `scope`";
        return Err(Error::new_spanned(borrow, advice));
    }
    Ok(())
}

fn fiber(root: &TokenStream, parameter: &Type, signature: &Signature) -> Result<Shape> {
    let runtime = quote!(#root::__private);
    if matches!(ungroup(parameter), Type::Reference(_)) {
        let advice = "write `Fiber` by value; for a `&Yielder`, write `#[fiber(generator)]` or `#[fiber(coroutine)]`";
        return Err(Error::new_spanned(parameter, advice));
    }
    let ReturnType::Type(_, result) = &signature.output else {
        let advice = "a `#[fiber]` function returns the fiber that runs next: write `-> Fiber`, \
                      or `-> (Fiber<Out, In>, Out)`";
        return Err(Error::new(signature.paren_token.span.close(), advice));
    };
    Ok(Shape {
        source_type: Type::clone(parameter),
        handle: quote!(<#parameter as #runtime::Resumer>::Handle),
        generics: quote!(#parameter, #result, _),
        parameters: quote_spanned!(Span::mixed_site()=> resumer: #parameter),
        first: quote_spanned!(Span::mixed_site()=> resumer),
    })
}

fn generator(
    root: &TokenStream,
    parameter: &Type,
    output: &ReturnType,
    extent: Option<TokenStream>,
) -> Result<Shape> {
    let Type::Reference(yielder) = ungroup(parameter) else {
        return Err(Error::new_spanned(parameter, "write `&Yielder<(), T>`"));
    };
    if let ReturnType::Type(_, result) = output
        && !matches!(ungroup(result), Type::Tuple(unit) if unit.elems.is_empty())
    {
        let advice =
            "a generator returns nothing: remove the result type, or write `#[fiber(coroutine)]`";
        return Err(Error::new_spanned(result, advice));
    }
    let yielder = &yielder.elem;
    let item = yield_type(root, yielder, &quote!(()));
    Ok(Shape {
        source_type: Type::clone(yielder),
        handle: quote!(#root::Generator<#item #extent>),
        generics: quote!(#yielder, _),
        parameters: quote_spanned!(Span::mixed_site()=> yielder: #parameter),
        first: quote_spanned!(Span::mixed_site()=> yielder),
    })
}

fn coroutine(
    root: &TokenStream,
    parameter: &Type,
    output: &ReturnType,
    extent: Option<TokenStream>,
) -> Result<Shape> {
    let (reference, input) = match ungroup(parameter) {
        Type::Tuple(pair) if pair.elems.len() == 2 => {
            (ungroup(&pair.elems[0]), Some(&pair.elems[1]))
        }
        other => (other, None),
    };
    let Type::Reference(yielder) = reference else {
        let advice = "write `&Yielder<(), Yield>`, or `(&Yielder<In, Yield>, In)` to receive the first input";
        return Err(Error::new_spanned(parameter, advice));
    };
    let yielder = &yielder.elem;
    let result = match output {
        ReturnType::Default => quote!(()),
        ReturnType::Type(_, result) => result.to_token_stream(),
    };
    let span = Span::mixed_site();
    let (input, first) = match input {
        Some(input) => (quote!(#input), quote_spanned!(span=> (yielder, input))),
        None => (quote!(()), quote_spanned!(span=> { let () = input; yielder })),
    };
    let item = yield_type(root, yielder, &input);
    Ok(Shape {
        source_type: Type::clone(yielder),
        handle: quote!(#root::Coroutine<#input, #item, #result #extent>),
        generics: quote!(#yielder, #input, _, _),
        parameters: quote_spanned!(span=> yielder: #reference, input: #input),
        first,
    })
}

fn yield_type(root: &TokenStream, yielder: &Type, input: &TokenStream) -> TokenStream {
    with_span_of(quote!(<#yielder as #root::__private::YielderOf<#input>>::Yield), yielder)
}

/// Makes errors about `tokens` underline the type that they were derived from. rustc reports
/// equal errors at one place only once.
fn with_span_of(tokens: TokenStream, source: &Type) -> TokenStream {
    let spans: Vec<Span> = source.to_token_stream().into_iter().map(|token| token.span()).collect();
    let (Some(&start), Some(&end)) = (spans.first(), spans.last()) else { return tokens };
    let mut tokens: Vec<_> = tokens.into_iter().collect();
    // Only leading punctuation, as an identifier such as `$crate` needs its own span to resolve.
    for mark in tokens.iter_mut().take_while(|token| matches!(token, TokenTree::Punct(_))) {
        mark.set_span(start);
    }
    if let Some(last) = tokens.last_mut() {
        last.set_span(end);
    }
    tokens.into_iter().collect()
}

/// The type without the parentheses or the invisible group that another macro may have added.
fn ungroup(ty: &Type) -> &Type {
    match ty {
        Type::Group(group) => ungroup(&group.elem),
        Type::Paren(paren) => ungroup(&paren.elem),
        other => other,
    }
}
