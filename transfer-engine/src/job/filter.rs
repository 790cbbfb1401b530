//! Chooses blobs by name, and notices the patterns that do not do what was meant.

use std::cell::{Cell, OnceCell};

use globset::{GlobBuilder, GlobSet, GlobSetBuilder};

use super::JobError;

/// Each pattern is one glob for a path, and one for all that lies under it.
const GLOBS_PER_PATTERN: usize = 2;

/// Glob patterns over paths.
///
/// A pattern matches a file, or a folder with all that is in it, at any depth. A leading `/` or
/// `./` ties it to the top. `*` stays within a segment and `**` does not. Excludes win over includes.
///
/// ```
/// let filter = transfer_engine::Filter::new(&["*.jpg"], &["thumbs"])?;
/// assert!(filter.admits("2024/a.jpg"));
/// assert!(!filter.admits("2024/thumbs/a.jpg") && !filter.admits("a.txt"));
/// assert!(!filter.admits("A.JPG") && filter.ignore_case(true).admits("A.JPG"));
/// # Ok::<(), transfer_engine::JobError>(())
/// ```
#[derive(Debug, Clone, Default)]
pub struct Filter {
    include: Patterns,
    exclude: Patterns,
    case: Case,
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
enum Case {
    #[default]
    Matters,
    Ignored,
}

#[derive(Debug, Clone, Default)]
struct Patterns {
    texts: Vec<String>,
    exact: GlobSet,
    any_case: GlobSet,
}

impl Filter {
    /// With no `include` patterns, everything that is not excluded passes.
    pub fn new(include: &[impl AsRef<str>], exclude: &[impl AsRef<str>]) -> Result<Self, JobError> {
        let (include, exclude) = (Patterns::new(include)?, Patterns::new(exclude)?);
        Ok(Self { include, exclude, case: Case::Matters })
    }

    /// Lets the patterns match in any letter case.
    #[must_use]
    pub fn ignore_case(mut self, ignored: bool) -> Self {
        self.case = if ignored { Case::Ignored } else { Case::Matters };
        self
    }

    /// Whether a path with `/` between its segments passes.
    pub fn admits(&self, path: &str) -> bool {
        self.admits_if(self.case, path)
    }

    fn admits_if(&self, case: Case, path: &str) -> bool {
        let is_included = self.include.texts.is_empty() || self.include.matches(case, path);
        is_included && !self.exclude.matches(case, path)
    }

    pub(crate) fn excludes(&self, path: &str) -> bool {
        self.exclude.matches(self.case, path)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.include.texts.is_empty() && self.exclude.texts.is_empty()
    }

    pub(crate) fn includes(&self) -> &[String] {
        &self.include.texts
    }

    /// Tells one job from another. The name of an import's state depends on it.
    pub(crate) fn key(&self) -> String {
        let include = self.include.texts.iter().map(|pattern| format!("+{pattern}\0"));
        let exclude = self.exclude.texts.iter().map(|pattern| format!("-{pattern}\0"));
        let mut key: String = include.chain(exclude).collect();
        if self.case == Case::Ignored && !self.is_empty() {
            key += "i\0";
        }
        key
    }
}

impl Patterns {
    fn new(texts: &[impl AsRef<str>]) -> Result<Self, JobError> {
        let texts: Vec<String> = texts.iter().map(|text| text.as_ref().to_owned()).collect();
        let (exact, any_case) = (compile(&texts, Case::Matters)?, compile(&texts, Case::Ignored)?);
        Ok(Self { texts, exact, any_case })
    }

    fn globs(&self, case: Case) -> &GlobSet {
        match case {
            Case::Matters => &self.exact,
            Case::Ignored => &self.any_case,
        }
    }

    fn matches(&self, case: Case, path: &str) -> bool {
        !self.texts.is_empty() && self.globs(case).is_match(path)
    }
}

fn compile(patterns: &[String], case: Case) -> Result<GlobSet, JobError> {
    let mut set = GlobSetBuilder::new();
    for pattern in patterns {
        let trimmed = pattern.trim_end_matches('/');
        let itself = match trimmed.strip_prefix("./").or(trimmed.strip_prefix('/')) {
            Some(from_top) => from_top.to_owned(),
            None if matches!(pattern.as_str(), "/" | "." | "./") => "*".to_owned(),
            None => format!("**/{trimmed}"),
        };
        let globs: [String; GLOBS_PER_PATTERN] = [format!("{itself}/**"), itself];
        for glob in globs {
            let mut builder = GlobBuilder::new(&glob);
            builder.literal_separator(true).case_insensitive(case == Case::Ignored);
            set.add(builder.build().map_err(|error| {
                JobError::Refused(format!("the pattern {pattern} is invalid: {}", error.kind()))
            })?);
        }
    }
    set.build().map_err(|error| JobError::Refused(error.to_string()))
}

/// A filter in use. It remembers which patterns have matched, and whether letter case has mattered.
#[derive(Debug)]
pub struct FilterTally {
    filter: Filter,
    included: Vec<Cell<bool>>,
    excluded: Vec<Cell<bool>>,
    /// The first path that would have fared otherwise in another letter case.
    missed_by_case: OnceCell<String>,
}

impl FilterTally {
    /// A tally of no paths yet.
    pub fn new(filter: Filter) -> Self {
        Self {
            included: vec![Cell::new(false); filter.include.texts.len()],
            excluded: vec![Cell::new(false); filter.exclude.texts.len()],
            missed_by_case: OnceCell::new(),
            filter,
        }
    }

    /// Like [`Filter::admits`], and counts the path.
    pub fn admits(&self, path: &str) -> bool {
        if self.filter.is_empty() {
            return true;
        }
        self.note_matches(&self.filter.include, &self.included, path);
        self.note_matches(&self.filter.exclude, &self.excluded, path);
        let is_admitted = self.filter.admits(path);
        if self.filter.case == Case::Matters
            && self.missed_by_case.get().is_none()
            && self.filter.admits_if(Case::Ignored, path) != is_admitted
        {
            self.missed_by_case.get_or_init(|| path.to_owned());
        }
        is_admitted
    }

    /// Whether a folder is left out whole. Only then is it counted.
    pub(crate) fn excludes(&self, path: &str) -> bool {
        self.filter.excludes(path) && !self.admits(path)
    }

    fn note_matches(&self, patterns: &Patterns, has_matched: &[Cell<bool>], path: &str) {
        if has_matched.iter().all(Cell::get) {
            return;
        }
        for glob in patterns.globs(self.filter.case).matches(path) {
            has_matched[glob / GLOBS_PER_PATTERN].set(true);
        }
    }

    pub(crate) fn unmatched_includes(&self) -> impl Iterator<Item = &str> {
        unmatched(&self.filter.include, &self.included)
    }

    /// The patterns that no path has matched.
    pub(crate) fn unmatched(&self) -> impl Iterator<Item = &str> {
        self.unmatched_includes().chain(unmatched(&self.filter.exclude, &self.excluded))
    }

    /// What a user should hear once all paths are counted, where those are blobs' paths.
    pub fn warnings(&self) -> Vec<String> {
        self.warnings_with(|_| "patterns are matched against CONTAINER/NAME".to_owned())
    }

    /// `advice` says what to do about a pattern that matched nothing.
    pub(crate) fn warnings_with(&self, advice: impl Fn(&str) -> String) -> Vec<String> {
        let describe =
            |pattern| format!("the pattern '{pattern}' matched nothing; {}", advice(pattern));
        self.unmatched().map(describe).chain(self.case_warning()).collect()
    }

    pub(crate) fn case_warning(&self) -> Option<String> {
        let path = self.missed_by_case.get()?;
        Some(format!(
            "{path} differs from a pattern only in letter case; to match it, add --ignore-case"
        ))
    }
}

fn unmatched<'a>(
    patterns: &'a Patterns,
    matched: &'a [Cell<bool>],
) -> impl Iterator<Item = &'a str> {
    let pairs = patterns.texts.iter().zip(matched);
    pairs.filter(|(_, has_matched)| !has_matched.get()).map(|(text, _)| text.as_str())
}
