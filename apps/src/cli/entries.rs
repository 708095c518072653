//! A TOML file's entries with their lines, and each value as the text that a flag would have.

use toml::Spanned;
use toml::de::{DeTable, DeValue};

#[derive(Debug)]
pub enum Value {
    Text(String),
    Switch(bool),
    List(Vec<Self>),
    Table(Vec<Entry>, usize),
}

#[derive(Debug)]
pub struct Entry {
    pub key: String,
    pub line: usize,
    pub value: Value,
}

pub fn entries(table: &DeTable<'_>, line_at: &dyn Fn(usize) -> usize) -> Vec<Entry> {
    let entry = |(key, value): (&Spanned<std::borrow::Cow<'_, str>>, _)| Entry {
        key: key.get_ref().to_string(),
        line: line_at(key.span().start),
        value: convert(value, line_at),
    };
    table.iter().map(entry).collect()
}

fn convert(value: &Spanned<DeValue<'_>>, line_at: &dyn Fn(usize) -> usize) -> Value {
    match value.get_ref() {
        DeValue::String(text) => Value::Text(text.to_string()),
        DeValue::Integer(number) => Value::Text(
            i128::from_str_radix(number.as_str(), number.radix())
                .map_or_else(|_| number.to_string(), |number| number.to_string()),
        ),
        // TOML's point is a decimal point, but the writer of 10.000 may not have known that.
        DeValue::Float(number) if number.as_str().ends_with(".000") => {
            Value::Text(number.as_str().into())
        }
        DeValue::Float(number) => Value::Text(
            number
                .as_str()
                .parse()
                .map_or_else(|_| number.to_string(), |own: f64| format!("{own:?}")),
        ),
        DeValue::Datetime(time) => Value::Text(time.to_string()),
        DeValue::Boolean(on) => Value::Switch(*on),
        DeValue::Array(items) => {
            Value::List(items.iter().map(|item| convert(item, line_at)).collect())
        }
        DeValue::Table(table) => Value::Table(entries(table, line_at), line_at(value.span().start)),
    }
}
