//! What a store declares that it can do.

use manifest_core::limits::MAX_EXTENT_LENGTH;

/// How a store keeps page blobs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum PageBlobs {
    /// As ordinary objects that remember their type. Holes are uploaded as zeros.
    Dense,
    /// Sparse, and invisible until their upload is committed.
    Staged,
    /// Sparse, and visible from the start of their upload, marked as incomplete. Starting an upload
    /// may then destroy the old blob, so the engine checks all the data first.
    InPlace,
}

/// The limits and features of a store. The default is the plainest store that works.
///
/// ```
/// use transfer_engine::backend::Capabilities;
/// let like_s3 = Capabilities::default().with_min_chunk_length(5 << 20).with_max_chunks(10_000);
/// assert!(!like_s3.named_blocks());
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Capabilities {
    min_chunk_length: u64,
    max_chunk_length: u64,
    max_chunks: usize,
    even_chunks: bool,
    folder_blobs: bool,
    file_tree: bool,
    azcopy_metadata: bool,
    extensions: bool,
    lowers_names: bool,
    named_blocks: bool,
    merges_blocks: bool,
    reuses_blocks: bool,
    copies_chunks: bool,
    page_blobs: PageBlobs,
    snapshots: bool,
    date_conditions: bool,
    batch_length: usize,
}

impl Default for Capabilities {
    fn default() -> Self {
        Self {
            min_chunk_length: 1,
            max_chunk_length: u64::MAX,
            max_chunks: usize::MAX,
            even_chunks: false,
            folder_blobs: true,
            file_tree: false,
            azcopy_metadata: false,
            extensions: false,
            lowers_names: false,
            named_blocks: false,
            merges_blocks: false,
            reuses_blocks: false,
            copies_chunks: false,
            page_blobs: PageBlobs::Dense,
            snapshots: false,
            date_conditions: false,
            batch_length: 1,
        }
    }
}

impl Capabilities {
    /// Whether each chunk of a block blob is staged as one named block.
    pub(crate) fn stages_chunks(&self) -> bool {
        self.named_blocks && !self.merges_blocks
    }

    /// A legal length for the even chunks of a blob, which is a multiple of `unit` if it can be.
    pub(crate) fn chunk_length_for(&self, blob_length: u64, unit: u64) -> u64 {
        let least = blob_length.div_ceil(self.max_chunks.max(1) as u64).max(self.min_chunk_length);
        least.max(MAX_EXTENT_LENGTH).next_multiple_of(unit.max(1)).min(self.max_chunk_length).max(1)
    }
}

macro_rules! accessors {
    ($($(#[$doc:meta])* $name:ident, $setter:ident: $type:ty;)*) => {
        impl Capabilities {$(
            $(#[$doc])*
            pub fn $name(&self) -> $type {
                self.$name
            }

            #[doc = concat!("Sets [`", stringify!($name), "`](Self::", stringify!($name), ").")]
            #[must_use]
            pub fn $setter(mut self, value: $type) -> Self {
                self.$name = value;
                self
            }
        )*}
    };
}

accessors! {
    /// The shortest chunk of an upload, but for its last.
    min_chunk_length, with_min_chunk_length: u64;
    /// The longest chunk of an upload.
    max_chunk_length, with_max_chunk_length: u64;
    /// The most chunks in an upload. Sparse page blobs are exempt.
    max_chunks, with_max_chunks: usize;
    /// Whether the chunks of an upload must have one length, but for its last.
    even_chunks, with_even_chunks: bool;
    /// Whether an empty blob that [stands for a folder](super::is_folder) is worth writing. Where it
    /// is not, it would get in the way of the blobs under it, so an import skips it.
    folder_blobs, with_folder_blobs: bool;
    /// Whether blobs are kept as a tree of files. A name may then be refused for a long segment, or
    /// for being both a blob and a folder, and a listing goes folder by folder. A store may learn
    /// this of itself from its first reply.
    file_tree, with_file_tree: bool;
    /// Whether times, modes and owners are written in AzCopy's spelling too, beside rclone's.
    azcopy_metadata, with_azcopy_metadata: bool;
    /// Whether it keeps each of a blob's [extensions](manifest_core::Extensions) that its
    /// [`check`](super::BlobBackend::check) does not refuse.
    extensions, with_extensions: bool;
    /// Whether metadata names lose their capitals.
    lowers_names, with_lowers_names: bool;
    /// Whether the store has Put Block and Put Block List. Unless it merges blocks, each chunk is
    /// then one named block, and the chunks of a failed upload are left staged for a repair.
    named_blocks, with_named_blocks: bool;
    /// Whether a store with named blocks has its chunks cut as one without them does. The plan then
    /// lists the [blocks](super::UploadPlan::blocks) apart.
    merges_blocks, with_merges_blocks: bool;
    /// Whether an upload takes over those blocks of the current blob whose ids prove their content.
    reuses_blocks, with_reuses_blocks: bool;
    /// Whether an upload can [copy](super::Upload::copy) a chunk from a blob, within the store.
    copies_chunks, with_copies_chunks: bool;
    /// How page blobs are kept.
    page_blobs, with_page_blobs: PageBlobs;
    /// Whether listings can include snapshots.
    snapshots, with_snapshots: bool;
    /// Whether writes take every kind of condition. All stores take "absent" and one ETag to match.
    date_conditions, with_date_conditions: bool;
    /// How many blobs the engine passes to `stat_many` and `put_many`. With 1 it calls neither.
    batch_length, with_batch_length: usize;
}
