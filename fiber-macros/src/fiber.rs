//! `#[fiber]`: the body becomes the closure of a fiber, generator or coroutine.

use std::mem;

use proc_macro2::{Span, TokenStream};
use quote::{ToTokens, quote, quote_spanned};
use syn::{
    Error, FnArg, Lifetime, PatType, ReceiverKind, Result, ReturnType, Signature, Type, parse_quote,
};

use crate::arguments::{closure_result, rebind, require_static};
use crate::options::{Options, plain_function};

/// What differs between the three kinds.
struct Shape {
    /// What a call returns.
    handle: TokenStream,
    /// A function of the stack size and the closure.
    constructor: TokenStream,
    /// The closure's parameters.
    parameters: TokenStream,
    /// The value of the function's first parameter, made from those.
    first: TokenStream,
}

pub(crate) fn expand(options: TokenStream, item: TokenStream) -> Result<TokenStream> {
    let Options { root, size, flag } =
        Options::parse(options, "stack_size", &["generator", "coroutine"])?;
    let mut function =
        plain_function(item, "fiber", "remove `async`, or await inside a `FiberFuture`")?;
    let signature = &mut function.sig;
    let runtime = quote!(#root::__private);

    let example = if flag.is_some() { "y: &Yielder<(), T>" } else { "caller: Fiber" };
    let resumer = take_first_parameter(signature, example)?;
    refuse_borrows(signature)?;
    let Shape { handle, constructor, parameters, first } = match flag {
        None => fiber(&root, &resumer.ty, signature)?,
        Some("generator") => generator(&root, &resumer.ty, &signature.output)?,
        Some(_) => coroutine(&root, &resumer.ty, &signature.output)?,
    };

    let result = closure_result(&signature.output);
    signature.output = parse_quote!(-> #handle);
    require_static(signature);
    let bindings = rebind(signature);
    let size = match size {
        Some(bytes) => quote!(#runtime::Some(#bytes)),
        None => quote!(#runtime::None),
    };
    let PatType { attrs, pat, .. } = resumer;
    let body = &function.block.stmts;
    function.block = parse_quote!({
        #constructor(#size, move |#parameters| #result {
            #(#attrs)* let #pat = #first;
            #bindings
            #(#body)*
        })
    });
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
            FnArg::Typed(parameter) => match bare(&parameter.ty) {
                Type::Reference(reference) if is_short(&reference.lifetime) => {
                    reference.to_token_stream()
                }
                _ => continue,
            },
        };
        let advice = "a fiber can outlive this borrow: take the argument by value, or make the fiber in a `scope`";
        return Err(Error::new_spanned(borrow, advice));
    }
    Ok(())
}

fn fiber(root: &TokenStream, parameter: &Type, signature: &Signature) -> Result<Shape> {
    let runtime = quote!(#root::__private);
    let ReturnType::Type(_, result) = &signature.output else {
        let advice = "a `#[fiber]` function returns the fiber that runs next: write `-> Fiber`, \
                      or `-> (Fiber<Out, In>, Out)`";
        return Err(Error::new(signature.paren_token.span.close(), advice));
    };
    if matches!(bare(parameter), Type::Reference(_)) {
        let advice = "write `Fiber` by value; for a `&Yielder`, write `#[fiber(generator)]` or `#[fiber(coroutine)]`";
        return Err(Error::new_spanned(parameter, advice));
    }
    Ok(Shape {
        handle: quote!(#root::Fiber<<#parameter as #runtime::Resumer>::In, <#parameter as #runtime::Resumer>::Out>),
        constructor: quote!(#runtime::fiber::<#parameter, #result, _>),
        parameters: quote_spanned!(Span::mixed_site()=> resumer: #parameter),
        first: quote_spanned!(Span::mixed_site()=> resumer),
    })
}

fn generator(root: &TokenStream, parameter: &Type, output: &ReturnType) -> Result<Shape> {
    let Type::Reference(yielder) = bare(parameter) else {
        return Err(Error::new_spanned(parameter, "write `&Yielder<(), T>`"));
    };
    if let ReturnType::Type(_, result) = output
        && !matches!(bare(result), Type::Tuple(unit) if unit.elems.is_empty())
    {
        let advice =
            "a generator returns nothing: remove the result type, or write `#[fiber(coroutine)]`";
        return Err(Error::new_spanned(result, advice));
    }
    let yielder = &yielder.elem;
    Ok(Shape {
        handle: quote!(#root::Generator<<#yielder as #root::__private::UnitYielder>::Yield>),
        constructor: quote!(#root::__private::generator),
        parameters: quote_spanned!(Span::mixed_site()=> yielder: #parameter),
        first: quote_spanned!(Span::mixed_site()=> yielder),
    })
}

fn coroutine(root: &TokenStream, parameter: &Type, output: &ReturnType) -> Result<Shape> {
    let (reference, input) = match bare(parameter) {
        Type::Tuple(pair) if pair.elems.len() == 2 => (bare(&pair.elems[0]), Some(&pair.elems[1])),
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
    let (input, kind, first) = match input {
        Some(input) => {
            (quote!(#input), quote!(AnyYielder), quote_spanned!(span=> (yielder, input)))
        }
        None => {
            (quote!(()), quote!(UnitYielder), quote_spanned!(span=> { let () = input; yielder }))
        }
    };
    Ok(Shape {
        handle: quote!(#root::Coroutine<#input, <#yielder as #root::__private::#kind>::Yield, #result>),
        constructor: quote!(#root::__private::coroutine),
        parameters: quote_spanned!(span=> yielder: #reference, input: #input),
        first,
    })
}

/// The type without the parentheses or the invisible group that another macro may have added.
fn bare(ty: &Type) -> &Type {
    match ty {
        Type::Group(group) => bare(&group.elem),
        Type::Paren(paren) => bare(&paren.elem),
        other => other,
    }
}
