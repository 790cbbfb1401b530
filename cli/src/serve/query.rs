//! The parameters of a URL.

/// They are decoded, and their names are in lower case.
#[derive(Clone)]
pub(super) struct Query(Vec<(String, String)>);

impl Query {
    pub fn new(text: &str) -> Self {
        let pairs = url::form_urlencoded::parse(text.as_bytes());
        Self(pairs.map(|(name, value)| (name.to_ascii_lowercase(), value.into_owned())).collect())
    }

    pub fn get(&self, wanted: &str) -> Option<&str> {
        self.0.iter().find(|(name, _)| name == wanted).map(|(_, value)| value.as_str())
    }

    /// The value, or nothing if the parameter is not there.
    pub fn text(&self, name: &str) -> &str {
        self.get(name).unwrap_or_default()
    }

    pub fn has_sas(&self) -> bool {
        self.get("sig").is_some()
    }
}
