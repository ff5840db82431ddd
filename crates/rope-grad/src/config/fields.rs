//! Typed access to a JSON object, in which `null` counts as absent.

use serde_json::{Map, Value};

use crate::Error;

#[derive(Clone, Copy)]
pub(super) struct Fields<'a>(pub &'a Map<String, Value>);

impl<'a> Fields<'a> {
    pub(super) fn get(self, key: &str) -> Option<&'a Value> {
        self.0.get(key).filter(|value| !value.is_null())
    }

    pub(super) fn is_null(self, key: &str) -> bool {
        self.0.get(key).is_some_and(Value::is_null)
    }

    pub(super) fn has_sections(self) -> bool {
        self.0.values().any(Value::is_object)
    }

    pub(super) fn present(self) -> impl Iterator<Item = (&'a str, &'a Value)> {
        (self.0.iter())
            .filter(|(_, value)| !value.is_null())
            .map(|(key, value)| (key.as_str(), value))
    }

    fn typed<T>(
        self,
        key: &str,
        kind: &str,
        read: impl Fn(&'a Value) -> Option<T>,
    ) -> Result<Option<T>, Error> {
        self.get(key)
            .map(|value| {
                read(value)
                    .ok_or_else(|| Error::Config(format!("{key} must be {kind}, but is {value}")))
            })
            .transpose()
    }

    pub(super) fn number(self, key: &str) -> Result<Option<f64>, Error> {
        self.typed(key, "a number", Value::as_f64)
    }

    pub(super) fn numbers(self, key: &str) -> Result<Option<Vec<f64>>, Error> {
        self.typed(key, "a list of numbers", |value| {
            value.as_array()?.iter().map(Value::as_f64).collect()
        })
    }

    pub(super) fn count(self, key: &str) -> Result<Option<u64>, Error> {
        self.typed(key, "a whole number", |value| {
            value
                .as_f64()
                .filter(|number| *number >= 0.0 && number.fract() == 0.0)
                .map(|number| number as u64)
        })
    }

    /// The first of several spellings that is present.
    pub(super) fn first_count(self, keys: &[impl AsRef<str>]) -> Result<Option<u64>, Error> {
        keys.iter()
            .find_map(|key| self.count(key.as_ref()).transpose())
            .transpose()
    }

    pub(super) fn first_number(self, keys: &[&str]) -> Result<Option<f64>, Error> {
        keys.iter()
            .find_map(|key| self.number(key).transpose())
            .transpose()
    }

    pub(super) fn flag(self, key: &str) -> Result<Option<bool>, Error> {
        self.typed(key, "true or false", Value::as_bool)
    }

    pub(super) fn text(self, key: &str) -> Result<Option<&'a str>, Error> {
        self.typed(key, "a string", Value::as_str)
    }

    pub(super) fn list(self, key: &str) -> Result<Option<&'a [Value]>, Error> {
        Ok(self
            .typed(key, "a list", Value::as_array)?
            .map(Vec::as_slice)
            .filter(|list| !list.is_empty()))
    }

    /// An empty object counts as absent too.
    pub(super) fn object(self, key: &str) -> Result<Option<Self>, Error> {
        Ok(self
            .typed(key, "an object", Value::as_object)?
            .filter(|object| !object.is_empty())
            .map(Self))
    }
}
