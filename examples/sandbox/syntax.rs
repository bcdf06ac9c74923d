//! The language: definitions `(def name body)`, whose one parameter is `n`, and then an expression.

use std::collections::BTreeMap;

/// Parsing and dropping a tree recurse on the host's stack, where an overflow is fatal. They cannot
/// move to the script's stack, because they use the allocator.
const MAX_NESTING: u32 = 64;

pub type Error = &'static str;

pub enum Expression {
    Number(i64),
    Parameter,
    Binary(fn(i64, i64) -> Option<i64>, Box<[Self; 2]>),
    If(Box<[Self; 3]>),
    While(Box<[Self; 2]>),
    /// Of a definition, or else of the host.
    Call(String, Box<[Self; 1]>),
}

pub struct Script {
    pub functions: BTreeMap<String, Expression>,
    pub main: Expression,
}

impl Script {
    pub fn parse(source: &str) -> Result<Self, Error> {
        let spaced = source.replace('(', " ( ").replace(')', " ) ");
        let words: Vec<_> = spaced.split_whitespace().collect();
        let mut tokens = &words[..];
        let mut functions = BTreeMap::new();
        while let ["(", "def", name, rest @ ..] = tokens {
            tokens = rest;
            let [body] = *operands(&mut tokens, 0)?;
            functions.insert(name.to_string(), body);
        }
        let main = expression(&mut tokens, 0)?;
        if tokens.is_empty() { Ok(Self { functions, main }) } else { Err("text after the end") }
    }
}

fn next<'a>(tokens: &mut &[&'a str]) -> Result<&'a str, Error> {
    tokens.split_off_first().copied().ok_or("unexpected end")
}

fn expression(tokens: &mut &[&str], depth: u32) -> Result<Expression, Error> {
    match next(tokens)? {
        "(" if depth < MAX_NESTING => {}
        "(" => return Err("nested too deeply"),
        "n" => return Ok(Expression::Parameter),
        word => return word.parse().map(Expression::Number).map_err(|_| "expected an expression"),
    }
    let operator = match next(tokens)? {
        "+" => i64::checked_add,
        "-" => i64::checked_sub,
        "*" => i64::checked_mul,
        "/" => i64::checked_div,
        "<" => |a, b| Some(i64::from(a < b)),
        "if" => return Ok(Expression::If(operands(tokens, depth)?)),
        "while" => return Ok(Expression::While(operands(tokens, depth)?)),
        "(" | ")" => return Err("expected a name"),
        name => return Ok(Expression::Call(name.into(), operands(tokens, depth)?)),
    };
    Ok(Expression::Binary(operator, operands(tokens, depth)?))
}

/// Reads the rest of a list.
fn operands<const N: usize>(
    tokens: &mut &[&str],
    depth: u32,
) -> Result<Box<[Expression; N]>, Error> {
    let mut list = Vec::new();
    while tokens.first() != Some(&")") {
        list.push(expression(tokens, depth + 1)?);
    }
    next(tokens)?;
    list.try_into().map_err(|_| "wrong number of operands")
}
