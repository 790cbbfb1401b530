//! Times, modes and owners as an object's metadata, for stores that are no tree of files.
//!
//! rclone and s3fs share `mtime`, `mode`, `uid` and `gid`. A mode is octal with a leading zero,
//! which is the one form that both read alike. AzCopy has four names of its own, and takes one that
//! is missing for 0, so it gets all four or none. A name that the user has set is never written.

use manifest_core::{Attributes, BlobPath, FileAttributes, FileTime, Metadata, Mode, Owner};
use manifest_io::mtime;

use super::store::Store;
use crate::store::backend::{BlobInfo, is_folder};

/// No object can stand for a container, so each object in a private one says its mode.
const CONTAINER_MODE: &str = "drivelift_container_mode";
const IS_LINK: &str = "is_symlink";
/// Beside one of these, AzCopy would read our `permissions` as octal.
const CONFUSE_AZCOPY: [&str; 2] = ["owner", "group"];
/// rclone tells a link by its name alone.
pub(crate) const RCLONE_LINK: &str = ".rclonelink";
const LONGEST_LINK: u64 = 4096;

/// What an object stands for, with the bits that say so in a mode.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum ObjectKind {
    File = 0o100_000,
    Folder = 0o040_000,
    Link = 0o120_000,
}

/// What an object's metadata says of its original.
#[derive(Clone, Copy)]
pub(crate) struct Original {
    pub kind: ObjectKind,
    pub attributes: FileAttributes,
    /// Set unless the container's folder has the usual one.
    pub container_mode: Option<Mode>,
}

/// Names and values that are written together or not at all.
type Pairs = Vec<(&'static str, String)>;

impl Original {
    pub fn of(blob: &BlobInfo) -> Self {
        let (metadata, name) = (&blob.attributes.metadata, blob.path.name());
        let has_mode_of = |kind| mode_in(metadata, kind).is_some();
        let has_links_name = name.ends_with(RCLONE_LINK) && blob.file.modified.is_none();
        let says_link = has_mode_of(ObjectKind::Link)
            || (!has_mode_of(ObjectKind::File)
                && (metadata.get(IS_LINK) == Some("true") || has_links_name));
        let kind = if is_folder(blob.length, metadata) || (blob.length == 0 && name.ends_with('/'))
        {
            ObjectKind::Folder
        } else if says_link && (1..=LONGEST_LINK).contains(&blob.length) {
            ObjectKind::Link
        } else {
            ObjectKind::File
        };
        Self::in_metadata(metadata, kind, blob.file)
    }

    /// The metadata has the last word, and `known` gives what it leaves out.
    fn in_metadata(metadata: &Metadata, kind: ObjectKind, known: FileAttributes) -> Self {
        let number = |name| metadata.get(name)?.parse().ok();
        let owner = |uid, gid| Some(Owner { uid: number(uid)?, gid: number(gid)? });
        let time = metadata.get(mtime::NAME).and_then(mtime::parse_exactly);
        let azcopys_time =
            || metadata.get("modtime")?.parse::<i64>().ok().map(|it| FileTime(it.into()));

        let mut attributes = known;
        attributes.modified = time.or_else(azcopys_time).or(known.modified);
        attributes.mode =
            mode_in(metadata, kind).or(known.mode).filter(|_| kind != ObjectKind::Link);
        attributes.owner =
            owner("uid", "gid").or(owner("posix_owner", "posix_group")).or(known.owner);
        let container_mode =
            metadata.get(CONTAINER_MODE).and_then(|text| u32::from_str_radix(text, 8).ok());
        Self { kind, attributes, container_mode: container_mode.map(Mode::from) }
    }

    /// The metadata without what an import would write again from these attributes.
    pub fn rest_of(&self, metadata: &Metadata) -> Metadata {
        let mut rest = metadata.clone();
        for pairs in self.for_rclone().into_iter().chain(self.for_azcopy()) {
            if pairs.iter().all(|(name, value)| metadata.get(name) == Some(value)) {
                for (name, _) in pairs {
                    rest.remove(name);
                }
            }
        }
        rest
    }

    /// The most important come first, since a store may have no room for all.
    fn for_rclone(&self) -> Vec<Pairs> {
        let FileAttributes { modified, owner, .. } = self.attributes;
        let mut all = Vec::new();
        all.extend(self.typed_mode().map(|mode| vec![("mode", format!("0{mode:o}"))]));
        all.extend(self.container_mode.map(|mode| vec![(CONTAINER_MODE, mode.to_string())]));
        all.extend(modified.and_then(mtime::format).map(|time| vec![(mtime::NAME, time)]));
        all.extend(owner.map(|it| vec![("uid", it.uid.to_string()), ("gid", it.gid.to_string())]));
        all
    }

    fn for_azcopy(&self) -> Vec<Pairs> {
        let FileAttributes { modified, owner, .. } = self.attributes;
        let mut all = Vec::new();
        if self.kind == ObjectKind::Link {
            all.push(vec![(IS_LINK, "true".to_owned())]);
        }
        if let (Some(FileTime(time)), Some(mode), Some(owner)) =
            (modified, self.typed_mode(), owner)
            && let Ok(time) = i64::try_from(time)
        {
            all.push(vec![
                ("modtime", time.to_string()),
                ("permissions", mode.to_string()),
                ("posix_owner", owner.uid.to_string()),
                ("posix_group", owner.gid.to_string()),
            ]);
        }
        all
    }

    fn typed_mode(&self) -> Option<u32> {
        let bits = if self.kind == ObjectKind::Link { 0o777 } else { self.attributes.mode?.bits() };
        Some(self.kind as u32 | bits)
    }
}

/// rclone writes octal without a zero, and s3fs decimal. The type's bits tell which it is, and
/// also tell a mode from a user's own value of that name.
fn mode_in(metadata: &Metadata, kind: ObjectKind) -> Option<Mode> {
    let read = |name, radix| {
        let bits = u32::from_str_radix(metadata.get(name)?, radix).ok()?;
        (bits & !0o7777 == kind as u32).then_some(Mode::from(bits))
    };
    read("mode", 8).or(read("mode", 10)).or(read("permissions", 10))
}

impl Store {
    /// Adds what fits of `original` to an object's attributes, and returns what can be read back.
    pub fn add_file_metadata(
        &self,
        path: &BlobPath,
        attributes: &mut Attributes,
        original: Original,
    ) -> FileAttributes {
        let mut all = original.for_rclone();
        let is_confusing =
            CONFUSE_AZCOPY.iter().any(|name| attributes.metadata.get(name).is_some());
        if self.capabilities.azcopy_metadata() && !is_confusing {
            all.extend(original.for_azcopy());
        }
        for pairs in all {
            let mut more = attributes.clone();
            if pairs.iter().all(|(name, value)| more.metadata.add(name, value).is_ok())
                && self.backend.check(path, &more).is_ok()
            {
                *attributes = more;
            }
        }
        Original::in_metadata(&attributes.metadata, original.kind, FileAttributes::default())
            .attributes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mode(text: &str, kind: ObjectKind) -> Option<String> {
        let mut metadata = Metadata::default();
        metadata.set("mode", text).unwrap();
        mode_in(&metadata, kind).map(|mode| mode.to_string())
    }

    #[test]
    fn each_tools_mode_is_read_and_a_users_own_value_is_not() {
        for text in ["0100640", "100640", "33184"] {
            assert_eq!(mode(text, ObjectKind::File).as_deref(), Some("640"), "{text}");
        }
        assert_eq!(mode("16877", ObjectKind::Folder).as_deref(), Some("755"));
        assert_eq!(mode("41471", ObjectKind::Link).as_deref(), Some("777"));
        for text in ["1", "644", "fast", "040755", "-1"] {
            assert_eq!(mode(text, ObjectKind::File), None, "{text}");
        }
    }
}
