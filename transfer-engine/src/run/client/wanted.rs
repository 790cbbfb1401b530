//! What a blob is to have in a store beside its bytes, as far as that store can hold it.

use manifest_core::{Attributes, BlobPath, Extensions, FileAttributes, Mode};
use manifest_io::companions::FileFacts;
use manifest_io::mtime;

use super::file_metadata::{ObjectKind, Original};
use super::store::Store;
use crate::api::NotCarried;
use crate::store::backend::{BlobInfo, Mark, Target, is_folder};

/// Whose the files in a tree are.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Owners {
    /// They are the importing user's.
    Dropped,
    Restored,
}

impl Owners {
    pub fn restored_if(wanted: bool) -> Self {
        if wanted { Self::Restored } else { Self::Dropped }
    }
}

pub(crate) struct Wanted<'a> {
    store: &'a Store,
    /// The user's own, which win any clash.
    pub listed: Attributes,
    /// The same with the original's facts among them, unless the store is a tree.
    of_object: Option<Attributes>,
    original: FileAttributes,
    /// What the store is given of `original`.
    given: FileAttributes,
    /// All of the original's. Those that the store takes are in `listed`.
    extensions: Extensions,
}

impl<'a> Wanted<'a> {
    pub fn new(
        store: &'a Store,
        path: &BlobPath,
        mut listed: Attributes,
        facts: &FileFacts,
        container_mode: Option<Mode>,
        owners: Owners,
    ) -> Self {
        let no_facts = FileFacts::default();
        let facts = if is_folder(0, &listed.metadata) { &no_facts } else { facts };
        let extensions = facts.extensions.as_deref().cloned().unwrap_or_default();
        add_what_fits(store, path, &mut listed, &extensions);
        if store.backend.tree().is_none() {
            let (original, mut of_object) = (facts.attributes, listed.clone());
            let as_object =
                Original { kind: ObjectKind::File, attributes: original, container_mode };
            let given = store.add_file_metadata(path, &mut of_object, as_object);
            return Self { store, listed, of_object: Some(of_object), original, given, extensions };
        }
        let mut original = facts.for_file();
        original.owner = original.owner.filter(|_| owners == Owners::Restored);
        let mut given = original;
        given.modified =
            listed.metadata.get(mtime::NAME).and_then(mtime::parse_exactly).or(given.modified);
        Self { store, listed, of_object: None, original, given, extensions }
    }

    /// What the store keeps of that.
    fn carried(&self) -> FileAttributes {
        let mut carried = self.given;
        carried.mode =
            carried.mode.filter(|_| self.of_object.is_some() || self.store.keeps_modes());
        carried
    }

    pub fn target(&self, name: BlobPath) -> Target {
        let mut target = Target::new(name);
        match &self.of_object {
            Some(attributes) => {
                target.attributes = attributes.clone();
                // A blob that gets only what its manifest lists is to have nothing else.
                target.may_note_layout = attributes.metadata != self.listed.metadata;
            }
            None => (target.attributes, target.file) = (self.listed.clone(), self.given),
        }
        target
    }

    /// Gives up the tags, and returns whether there were any.
    pub fn drop_tags(&mut self) -> bool {
        if let Some(of_object) = &mut self.of_object {
            of_object.extensions.tags.clear();
        }
        !std::mem::take(&mut self.listed.extensions.tags).is_empty()
    }

    /// Whether writing the store's copy anew would give it an extension that it lacks.
    pub fn would_extend(&self, stored: &BlobInfo) -> bool {
        lacking(&self.listed.extensions, &stored.attributes.extensions).contains(&true)
    }

    pub fn has_tags(&self) -> bool {
        !self.extensions.tags.is_empty()
    }

    /// The first thing that the store's copy lacks, or has with another value.
    pub fn difference(&self, stored: &BlobInfo) -> Option<&str> {
        let differences = Differences::between(self.carried(), self.facts_of(stored));
        self.differing_attribute(stored).or(differences.first())
    }

    /// Like [`Wanted::difference`], for the user's own attributes.
    pub fn differing_attribute(&self, stored: &BlobInfo) -> Option<&str> {
        differing_attribute(&self.listed, &stored.attributes)
    }

    /// The mode to which the store's copy must be restricted, if it is more readable than that.
    pub fn restriction(&self, stored: &BlobInfo) -> Option<Mode> {
        self.carried()
            .mode
            .filter(|&mode| stored.file.mode.is_some_and(|found| found.is_more_readable_than(mode)))
    }

    /// `kept` is the store's copy, if it is not one that this job wrote.
    pub fn count_losses(&self, kept: Option<&BlobInfo>, counts: &mut NotCarried) {
        let found = kept.map_or(self.carried(), |stored| self.facts_of(stored));
        Differences::between(self.original, found).count(counts);
        self.count_lost_extensions(kept, counts);
    }

    pub fn count_lost_extensions(&self, kept: Option<&BlobInfo>, counts: &mut NotCarried) {
        let found = kept.map_or(&self.listed, |stored| &stored.attributes);
        let [names, tags, headers] = lacking(&self.extensions, &found.extensions);
        let has_capitals = |(name, _): (&str, &str)| name.contains(char::is_uppercase);
        let is_lowered = kept.is_none()
            && self.store.capabilities.lowers_names()
            && self.listed.metadata.iter().any(has_capitals);
        counts.metadata_names += u64::from(names || is_lowered);
        counts.tags += u64::from(tags);
        counts.headers += u64::from(headers);
    }

    fn facts_of(&self, stored: &BlobInfo) -> FileAttributes {
        if self.of_object.is_some() { Original::of(stored).attributes } else { stored.file }
    }
}

/// Each kind of extension goes whole or not at all.
fn add_what_fits(store: &Store, path: &BlobPath, listed: &mut Attributes, all: &Extensions) {
    if all.is_empty() || !store.capabilities.extensions() {
        return;
    }
    let kinds: [fn(&mut Extensions, &Extensions); 3] = [
        |to, from| to.names.clone_from(&from.names),
        |to, from| to.tags.clone_from(&from.tags),
        |to, from| to.headers.clone_from(&from.headers),
    ];
    for add in kinds {
        let mut more = listed.clone();
        add(&mut more.extensions, all);
        if store.backend.check(path, &more).is_ok() {
            *listed = more;
        }
    }
}

/// Whether `found` lacks any of the names, any of the tags, and any of the headers.
fn lacking(wanted: &Extensions, found: &Extensions) -> [bool; 3] {
    [(&wanted.names, &found.names), (&wanted.tags, &found.tags), (&wanted.headers, &found.headers)]
        .map(|(wanted, found)| wanted.iter().any(|(key, value)| found.get(key) != Some(value)))
}

/// Which of an original's attributes its copy lacks.
pub(crate) struct Differences {
    time: bool,
    mode: bool,
    owner: bool,
}

impl Differences {
    pub fn between(original: FileAttributes, copy: FileAttributes) -> Self {
        let has_time = |time| copy.modified.is_some_and(|found| found.is_rounding_of(time));
        // People make an archive read-only, which takes nothing from it.
        let has_mode =
            |mode: Mode| copy.mode.is_some_and(|found| found == mode || found == mode.read_only());
        Self {
            time: original.modified.is_some_and(|time| !has_time(time)),
            mode: original.mode.is_some_and(|mode| !has_mode(mode)),
            owner: original.owner.is_some() && original.owner != copy.owner,
        }
    }

    pub fn first(&self) -> Option<&'static str> {
        match self {
            Self { time: true, .. } => Some("time"),
            Self { mode: true, .. } => Some("mode"),
            Self { owner: true, .. } => Some("owner"),
            _ => None,
        }
    }

    pub fn count(&self, counts: &mut NotCarried) {
        counts.times += u64::from(self.time);
        counts.modes += u64::from(self.mode);
        counts.owners += u64::from(self.owner);
    }
}

/// A store may add attributes of its own, and HTTP drops the spaces around a value.
fn differing_attribute<'a>(listed: &'a Attributes, stored: &Attributes) -> Option<&'a str> {
    for (name, value) in listed.metadata.iter().filter(|(name, _)| *name != Mark::METADATA) {
        if stored.metadata.get(name).unwrap_or_default().trim() != value.trim() {
            return Some(name);
        }
    }
    for (property, value) in listed.properties.iter() {
        if stored.properties.get(property) != Some(value) {
            return Some(property.as_str());
        }
    }
    None
}
