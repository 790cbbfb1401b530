//! Chooses blobs by name, and notices the patterns that do not do what was meant.

use std::cell::{Cell, OnceCell};

use globset::{GlobBuilder, GlobSet, GlobSetBuilder};

use super::error::JobError;
use super::warning::Warning;

/// Each pattern is one glob for a path, and one for all that lies under it.
const GLOBS_PER_PATTERN: usize = 2;

/// Glob patterns over paths.
///
/// A pattern matches a file, or a folder with all that is in it, at any depth. A leading `/` or
/// `./` ties it to the top. `*` stays within a segment and `**` does not. Excludes win over includes.
/// A pattern that spells a name, such as `img[1].jpg`, means that name. A job stops if it also
/// matches other names as a glob.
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
    as_globs: Globs,
    /// The patterns with no character taken as special. `None` if none has such a character.
    as_names: Option<Globs>,
    /// The place of each pattern that can only be a name, and why it is no glob.
    invalid: Vec<(usize, JobError)>,
}

#[derive(Debug, Clone, Default)]
struct Globs {
    exact: GlobSet,
    any_case: GlobSet,
}

impl Filter {
    /// With no `include` patterns, everything that is not excluded passes.
    pub fn new(include: &[impl AsRef<str>], exclude: &[impl AsRef<str>]) -> Result<Self, JobError> {
        let (include, exclude) = (Patterns::new(include)?, Patterns::new(exclude)?);
        Ok(Self { include, exclude, case: Case::Matters })
    }

    /// The pattern that matches just this name, whatever characters it has.
    pub fn escape(name: &str) -> String {
        let mut pattern = String::new();
        for c in name.chars() {
            match c {
                '*' | '?' | '[' | ']' | '{' | '}' | '\\' => pattern.extend(['[', c, ']']),
                _ => pattern.push(c),
            }
        }
        pattern
    }

    /// Fails if a pattern is no glob. It is for a job that cannot see all names before it starts.
    pub(crate) fn require_globs(&self) -> Result<(), JobError> {
        match self.include.invalid.iter().chain(&self.exclude.invalid).next() {
            Some((_, error)) => Err(error.clone()),
            None => Ok(()),
        }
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
        let names: Vec<_> = texts.iter().map(|text| Filter::escape(text)).collect();
        let (mut globs, mut invalid) = (texts.clone(), Vec::new());
        for (index, text) in texts.iter().enumerate() {
            if let Err(error) = GlobBuilder::new(text).build() {
                invalid.push((index, invalid_pattern(text, &error)));
                globs[index] = names[index].clone();
            }
        }
        let as_names = if names == texts { None } else { Some(Globs::new(&names)?) };
        Ok(Self { texts, as_globs: Globs::new(&globs)?, as_names, invalid })
    }

    fn matches(&self, case: Case, path: &str) -> bool {
        let matches = |globs: &Globs| globs.of(case).is_match(path);
        !self.texts.is_empty() && (matches(&self.as_globs) || self.as_names.iter().any(matches))
    }
}

impl Globs {
    fn new(patterns: &[String]) -> Result<Self, JobError> {
        Ok(Self {
            exact: compile(patterns, Case::Matters)?,
            any_case: compile(patterns, Case::Ignored)?,
        })
    }

    fn of(&self, case: Case) -> &GlobSet {
        match case {
            Case::Matters => &self.exact,
            Case::Ignored => &self.any_case,
        }
    }

    /// The places of the patterns that match.
    fn matching(&self, case: Case, path: &str) -> impl Iterator<Item = usize> {
        self.of(case).matches(path).into_iter().map(|glob| glob / GLOBS_PER_PATTERN)
    }
}

/// The rest of a pattern that is tied to the top.
fn from_top(pattern: &str) -> Option<&str> {
    pattern.strip_prefix("./").or(pattern.strip_prefix('/'))
}

fn compile(patterns: &[String], case: Case) -> Result<GlobSet, JobError> {
    let mut set = GlobSetBuilder::new();
    for pattern in patterns {
        let trimmed = pattern.trim_end_matches('/');
        let itself = match from_top(trimmed) {
            Some(from_top) => from_top.to_owned(),
            None if matches!(pattern.as_str(), "/" | "." | "./") => "*".to_owned(),
            None => format!("**/{trimmed}"),
        };
        let globs: [String; GLOBS_PER_PATTERN] = [format!("{itself}/**"), itself];
        for glob in globs {
            let mut builder = GlobBuilder::new(&glob);
            builder.literal_separator(true).case_insensitive(case == Case::Ignored);
            set.add(builder.build().map_err(|error| invalid_pattern(pattern, &error))?);
        }
    }
    set.build().map_err(|error| invalid_pattern(&patterns.join(" "), &error))
}

fn invalid_pattern(pattern: &str, error: &globset::Error) -> JobError {
    JobError::InvalidPattern { pattern: pattern.to_owned(), cause: error.kind().to_string() }
}

/// A filter in use. It remembers which patterns have matched, and whether letter case has mattered.
#[derive(Debug)]
pub struct FilterTally {
    filter: Filter,
    included: Vec<Matches>,
    excluded: Vec<Matches>,
    /// The first path that would have fared otherwise in another letter case.
    missed_by_case: OnceCell<String>,
    has_left_out_any: Cell<bool>,
}

/// The first paths that one pattern has matched.
#[derive(Debug, Clone, Default)]
struct Matches {
    as_name: OnceCell<String>,
    only_as_glob: OnceCell<String>,
}

impl Matches {
    fn is_empty(&self) -> bool {
        self.as_name.get().is_none() && self.only_as_glob.get().is_none()
    }
}

impl FilterTally {
    /// A tally of no paths yet.
    pub fn new(filter: Filter) -> Self {
        Self {
            included: vec![Matches::default(); filter.include.texts.len()],
            excluded: vec![Matches::default(); filter.exclude.texts.len()],
            missed_by_case: OnceCell::new(),
            has_left_out_any: Cell::new(false),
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
        self.has_left_out_any.update(|before| before || !is_admitted);
        if self.filter.case == Case::Matters
            && self.missed_by_case.get().is_none()
            && self.filter.admits_if(Case::Ignored, path) != is_admitted
        {
            self.missed_by_case.get_or_init(|| path.to_owned());
        }
        is_admitted
    }

    pub(crate) fn has_left_out_any(&self) -> bool {
        self.has_left_out_any.get()
    }

    /// Whether a folder is left out whole. Only then is it counted.
    pub(crate) fn excludes(&self, path: &str) -> bool {
        self.filter.excludes(path) && !self.admits(path)
    }

    fn note_matches(&self, patterns: &Patterns, matches: &[Matches], path: &str) {
        if patterns.as_names.is_none() && !matches.iter().any(Matches::is_empty) {
            return;
        }
        let case = self.filter.case;
        let as_names = patterns.as_names.as_ref().unwrap_or(&patterns.as_globs);
        let spelling_it: Vec<_> = as_names.matching(case, path).collect();
        for &index in &spelling_it {
            matches[index].as_name.get_or_init(|| path.to_owned());
        }
        for index in patterns.as_globs.matching(case, path) {
            if !spelling_it.contains(&index) {
                matches[index].only_as_glob.get_or_init(|| path.to_owned());
            }
        }
    }

    fn patterns(&self) -> [(&Patterns, &[Matches]); 2] {
        [(&self.filter.include, &self.included), (&self.filter.exclude, &self.excluded)]
    }

    /// Names both readings of a pattern that has spelt one path, and matched another as a glob.
    pub(crate) fn ambiguity(&self) -> Option<JobError> {
        for (patterns, matches) in self.patterns() {
            for (pattern, Matches { as_name, only_as_glob }) in patterns.texts.iter().zip(matches) {
                let (Some(name), Some(other)) = (as_name.get(), only_as_glob.get()) else {
                    continue;
                };
                let (start, rest) =
                    pattern.split_at(pattern.len() - from_top(pattern).unwrap_or(pattern).len());
                return Some(JobError::AmbiguousPattern {
                    pattern: pattern.clone(),
                    name: name.clone(),
                    other: other.clone(),
                    as_glob: format!("{start}{{{}}}", rest.trim_end_matches('/')),
                });
            }
        }
        None
    }

    /// Fails if a pattern has two readings, or none. All paths must have been counted.
    pub fn check(&self) -> Result<(), JobError> {
        for (patterns, matches) in self.patterns() {
            if let Some((_, error)) =
                patterns.invalid.iter().find(|(at, _)| matches[*at].is_empty())
            {
                return Err(error.clone());
            }
        }
        self.ambiguity().map_or(Ok(()), Err)
    }

    pub(crate) fn unmatched_includes(&self) -> impl Iterator<Item = &str> {
        unmatched(&self.filter.include, &self.included)
    }

    /// The patterns that no path has matched.
    pub(crate) fn unmatched(&self) -> impl Iterator<Item = &str> {
        self.unmatched_includes().chain(unmatched(&self.filter.exclude, &self.excluded))
    }

    /// What a user should hear once all paths are counted, where those are blobs' paths.
    pub fn warnings(&self) -> Vec<Warning> {
        self.warnings_with(|pattern| Warning::UnmatchedPattern { pattern })
    }

    /// `unmatched` describes a pattern that matched nothing.
    pub(crate) fn warnings_with(&self, unmatched: impl Fn(String) -> Warning) -> Vec<Warning> {
        self.unmatched().map(str::to_owned).map(unmatched).chain(self.case_warning()).collect()
    }

    pub(crate) fn case_warning(&self) -> Option<Warning> {
        Some(Warning::PatternCase { path: self.missed_by_case.get()?.clone() })
    }
}

fn unmatched<'a>(patterns: &'a Patterns, matched: &'a [Matches]) -> impl Iterator<Item = &'a str> {
    let pairs = patterns.texts.iter().zip(matched);
    pairs.filter(|(_, matches)| matches.is_empty()).map(|(text, _)| text.as_str())
}
