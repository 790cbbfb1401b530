//! Container and blob names, and the rename rule.

use super::problem::{Code, InvalidValue};
use super::snapshot::Snapshot;
use crate::text::{checked_text, has_unusual_bytes, is_outside_xml};

const MAX_NAME_LENGTH: usize = 1024;
const MAX_SEGMENTS: usize = 254;

/// A container's name: 3 to 63 lower-case letters, digits and single inner hyphens, or one of
/// `$root`, `$web` and `$logs`.
///
/// ```
/// use manifest_core::ContainerName;
/// assert!(ContainerName::new("photos-2024").is_ok());
/// assert!(ContainerName::new("Photos").is_err());
/// assert!(ContainerName::new("a--b").is_err());
/// ```
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ContainerName(String);

checked_text!(ContainerName);

impl ContainerName {
    /// Checks a name.
    pub fn new(name: impl Into<String>) -> Result<Self, InvalidValue> {
        let name = name.into();
        check_container(&name)?;
        Ok(Self(name))
    }

    /// The name as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The path of the blob called `name` in this container.
    pub fn blob(&self, name: &str) -> Result<BlobPath, InvalidValue> {
        check_name(&self.0, name)?;
        Ok(BlobPath { text: [&self.0, "/", name].concat(), slash: self.0.len() })
    }
}

/// `container/name`. The name has 1 to 1,024 characters in at most 254 segments and no control
/// characters; in `$root` it has no `/`. It is never trimmed or normalised.
///
/// A name is not a file path: it may hold `..`, `//` or a final `/`.
///
/// ```
/// use manifest_core::BlobPath;
/// assert_eq!(BlobPath::new("photos/2024/a.jpg").unwrap().name(), "2024/a.jpg");
/// assert!(BlobPath::new("a.jpg").is_err());
/// assert!(BlobPath::new("$root/2024/a.jpg").is_err());
/// ```
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlobPath {
    text: String,
    slash: usize,
}

checked_text!(BlobPath);

impl BlobPath {
    /// Checks a path.
    pub fn new(text: impl Into<String>) -> Result<Self, InvalidValue> {
        let text = text.into();
        let Some((container, name)) = text.split_once('/') else {
            let message = "a blob path is CONTAINER/NAME; the root container is spelled $root";
            return Err(InvalidValue::new(Code::BlobName, message));
        };
        check_container(container)?;
        check_name(container, name)?;
        let slash = container.len();
        Ok(Self { text, slash })
    }

    /// The whole path.
    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// The container.
    pub fn container(&self) -> ContainerName {
        ContainerName(self.container_str().to_owned())
    }

    /// The container's name, borrowed.
    pub fn container_str(&self) -> &str {
        &self.text[..self.slash]
    }

    /// The name within the container.
    pub fn name(&self) -> &str {
        &self.text[self.slash + 1..]
    }

    /// The name that the `rename` disposition tries: `a.jpg` becomes `a (2).jpg`.
    /// Fails if that name is too long.
    pub fn renamed(&self, number: u64) -> Result<Self, InvalidValue> {
        self.with_remark(&number.to_string())
    }

    /// The name under which a snapshot of this blob is imported, clear of the live blob:
    /// `a (snapshot 2024-01-02T03-04-05.0000000Z).jpg`.
    pub fn for_snapshot(&self, snapshot: &Snapshot) -> Result<Self, InvalidValue> {
        self.with_remark(&format!("snapshot {}", snapshot.as_str().replace(':', "-")))
    }

    fn with_remark(&self, remark: &str) -> Result<Self, InvalidValue> {
        let last_segment = self.text.rfind('/').unwrap_or(self.slash);
        let cut = self.text.rfind('.').filter(|&dot| dot > last_segment);
        let (stem, extension) = self.text.split_at(cut.unwrap_or(self.text.len()));
        Self::new(format!("{stem} ({remark}){extension}"))
    }
}

fn check_container(name: &str) -> Result<(), InvalidValue> {
    let is_word = |word: &str| {
        !word.is_empty() && word.bytes().all(|b| b.is_ascii_lowercase() || b.is_ascii_digit())
    };
    if matches!(name, "$root" | "$web" | "$logs")
        || ((3..=63).contains(&name.len()) && name.split('-').all(is_word))
    {
        return Ok(());
    }
    let message = format!(
        "{name:?} is not a container name: use 3 to 63 lower-case letters and digits, \
         with single hyphens between them"
    );
    Err(InvalidValue::new(Code::ContainerName, message))
}

fn check_name(container: &str, name: &str) -> Result<(), InvalidValue> {
    let forbidden = |c: &char| *c < ' ' || *c == '\u{81}' || is_outside_xml(*c);
    // Azure counts UTF-16 units, and a name has no more of them than bytes.
    let too_long = name.len() > MAX_NAME_LENGTH && name.encode_utf16().count() > MAX_NAME_LENGTH;
    let slashes = name.bytes().filter(|&b| b == b'/').count();
    let message = if name.is_empty() {
        "the blob name is empty".to_owned()
    } else if too_long {
        format!("a blob name may have at most {MAX_NAME_LENGTH} characters")
    } else if slashes >= MAX_SEGMENTS {
        format!("a blob name may have at most {MAX_SEGMENTS} segments")
    } else if container == "$root" && slashes > 0 {
        "a blob in $root cannot have '/' in its name".to_owned()
    } else if has_unusual_bytes(name)
        && let Some(c) = name.chars().find(forbidden)
    {
        format!("a blob name cannot hold the character U+{:04X}", u32::from(c))
    } else {
        return Ok(());
    };
    Err(InvalidValue::new(Code::BlobName, message))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn container_names_at_their_limits() {
        for good in ["abc", "a-b", "123", "$root", "$web", &"a".repeat(63)] {
            assert!(ContainerName::new(good).is_ok(), "{good}");
        }
        for bad in ["", "ab", "-ab", "ab-", "a--b", "Abc", "a_b", "a.b", "$abc", &"a".repeat(64)] {
            assert_eq!(ContainerName::new(bad).unwrap_err().code(), Code::ContainerName, "{bad}");
        }
    }

    #[test]
    fn blob_names_at_their_limits() {
        let pairs = [
            ("a".to_owned(), String::new()),
            ("é".repeat(1024), "é".repeat(1025)),
            ("😀".repeat(512), "😀".repeat(513)),
            ("a/".repeat(253) + "a", "a/".repeat(254) + "a"),
            ("a b".to_owned(), "a\u{1f}b".to_owned()),
            ("\u{fffd}".to_owned(), "\u{fffe}".to_owned()),
        ];
        for (good, bad) in pairs {
            assert_eq!(BlobPath::new(format!("box/{good}")).unwrap().name(), good);
            assert_eq!(BlobPath::new(format!("box/{bad}")).unwrap_err().code(), Code::BlobName);
        }
        assert!(BlobPath::new("$root/a").is_ok());
        assert!(BlobPath::new("$root/a/b").is_err());
    }

    #[test]
    fn rename_cuts_at_the_last_dot_of_the_last_segment() {
        for (from, number, to) in [
            ("box/Plain", 2, "box/Plain (2)"),
            ("box/a.jpg", 3, "box/a (3).jpg"),
            ("box/a.tar.gz", 2, "box/a.tar (2).gz"),
            ("box/v1.2/notes", 2, "box/v1.2/notes (2)"),
            ("box/.profile", 2, "box/ (2).profile"),
            ("box/a (2).jpg", 2, "box/a (2) (2).jpg"),
        ] {
            assert_eq!(BlobPath::new(from).unwrap().renamed(number).unwrap().as_str(), to);
        }
        assert!(BlobPath::new(format!("box/{}", "a".repeat(1021))).unwrap().renamed(2).is_err());
    }
}
