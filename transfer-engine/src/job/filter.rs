//! Chooses blobs by name.

use globset::{GlobBuilder, GlobSet, GlobSetBuilder};

use super::JobError;

/// Glob patterns over paths.
///
/// A pattern matches a file, or a folder with all that is in it, at any depth; a leading `/` ties
/// it to the top. `*` stays within a segment and `**` does not. Excludes win over includes.
///
/// ```
/// let filter = transfer_engine::Filter::new(&["*.jpg"], &["thumbs"])?;
/// assert!(filter.admits("2024/a.jpg"));
/// assert!(!filter.admits("2024/thumbs/a.jpg") && !filter.admits("a.txt"));
/// # Ok::<(), transfer_engine::JobError>(())
/// ```
#[derive(Debug, Clone, Default)]
pub struct Filter {
    include: GlobSet,
    exclude: GlobSet,
    /// The patterns as given, which tell one job from another.
    pub(crate) text: String,
}

impl Filter {
    /// With no `include` patterns, everything that is not excluded passes.
    pub fn new(include: &[impl AsRef<str>], exclude: &[impl AsRef<str>]) -> Result<Self, JobError> {
        let include: Vec<_> = include.iter().map(AsRef::as_ref).collect();
        let exclude: Vec<_> = exclude.iter().map(AsRef::as_ref).collect();
        let text = include.iter().map(|pattern| format!("+{pattern}\0"));
        let text = text.chain(exclude.iter().map(|pattern| format!("-{pattern}\0"))).collect();
        Ok(Self { include: compile(&include)?, exclude: compile(&exclude)?, text })
    }

    /// Whether a path with `/` between its segments passes.
    pub fn admits(&self, path: &str) -> bool {
        !self.excludes(path) && (self.include.is_empty() || self.include.is_match(path))
    }

    pub(crate) fn excludes(&self, path: &str) -> bool {
        !self.exclude.is_empty() && self.exclude.is_match(path)
    }
}

fn compile(patterns: &[&str]) -> Result<GlobSet, JobError> {
    let mut set = GlobSetBuilder::new();
    for pattern in patterns {
        let trimmed = pattern.trim_end_matches('/');
        let itself = trimmed.strip_prefix('/').map_or_else(|| format!("**/{trimmed}"), Into::into);
        for glob in [format!("{itself}/**"), itself] {
            set.add(GlobBuilder::new(&glob).literal_separator(true).build().map_err(|error| {
                JobError::Refused(format!("the pattern {pattern} is invalid: {}", error.kind()))
            })?);
        }
    }
    set.build().map_err(|error| JobError::Refused(error.to_string()))
}
