//! Makes a lost side file again. The ones that drivelift writes follow from what is known of the
//! blob, and the hash in the manifest says which guess is right.

use std::time::SystemTime;

use manifest_core::{Blob, Md5, Metadata, Properties, Property, SideFile};
use manifest_io::{mtime, write_metadata, write_properties};

use crate::drive::read::{facts_of, type_by_extension};
use crate::run::client::Original;
use crate::store::backend::BlobInfo;

/// `stored` is the blob in a store, and `modified` the time of its source file.
pub(super) fn rebuild_side_file(
    file: &SideFile,
    blob: &Blob,
    stored: Option<&BlobInfo>,
    modified: Option<SystemTime>,
) -> Option<Vec<u8>> {
    let mut guesses = vec![write_properties(&type_by_extension(&blob.path), None)];
    if let Some(text) = modified.and_then(mtime::format) {
        guesses.push(metadata_file([(mtime::NAME, text.as_str())].into_iter()));
    }
    if let Some(stored) = stored {
        let (metadata, properties) = (&stored.attributes.metadata, &stored.attributes.properties);
        // What is left once the catalogue has taken the file's own facts.
        let rest = Original::of(stored).rest_of(metadata);
        let mut rest_with_time = rest.clone();
        if let Some(time) = metadata.get(mtime::NAME) {
            let _ = rest_with_time.set(mtime::NAME, time);
        }
        guesses.extend([
            write_metadata(metadata),
            write_metadata(&rest),
            write_metadata(&rest_with_time),
            metadata_file(metadata.iter().filter(|(name, _)| *name == mtime::NAME)),
            metadata_file(metadata.iter().filter(|(name, _)| *name != mtime::NAME)),
            write_properties(properties, Some(&facts_of(stored))),
        ]);
        // Import adds a Content-MD5, and the content type may come from the blob's own file.
        let (md5, kind) = (Property::ContentMd5, Property::ContentType);
        let filters: [&dyn Fn(Property) -> bool; 5] = [
            &|_| true,
            &|p| p != md5,
            &|p| p != md5 && p != kind,
            &|p| p == md5 || p == kind,
            &|p| p == md5,
        ];
        for keeps in filters {
            let mut kept = Properties::default();
            for (property, value) in properties.iter() {
                if keeps(property) {
                    let _ = kept.set(property, value);
                }
            }
            guesses.push(write_properties(&kept, None));
        }
    }
    guesses.into_iter().find(|bytes| Md5::of(bytes) == file.hash)
}

fn metadata_file<'a>(pairs: impl Iterator<Item = (&'a str, &'a str)>) -> Vec<u8> {
    let mut metadata = Metadata::default();
    for (name, value) in pairs {
        // A guess that cannot be made is simply a wrong one.
        let _ = metadata.set(name, value);
    }
    write_metadata(&metadata)
}
