//! Takes one blob from its manifest entry to the store.
//!
//! A blob first claims a name, and the claim is on record before the first write. The write is
//! conditional, so if another writer takes the name meanwhile, the blob claims the next. After a
//! kill or a lost reply, the claim says where to look, and the store says whether the blob is ours.

use std::borrow::Cow;
use std::cell::RefCell;

use manifest_core::{BlobPath, Content, Disposition};
use manifest_io::Effect;

use super::claims::Claim;
use super::importer::{BlobImport, BlobSource, ImportDetails, Importer, LoggedAttempt};
use super::namesakes::Namesake;
use super::naming::Decision;
use super::ownership::Occupant;
use super::transfer::SendError;
use crate::api::{BlobOutcome, BlobReport, Fault, Warning};
use crate::drive::read::ManifestEntry;
use crate::run::client::{Wanted, blob_report, first_choice};
use crate::run::{Progress, Shape};
use crate::store::backend::{BlobInfo, ErrorKind, Version, is_folder, refuse_bookkeeping};

/// How often a blob starts over because another writer got in its way, name clashes apart.
const MAX_RESTARTS: u32 = 3;
/// The same, for a version that imports of its earlier ones may get ahead of.
const MAX_RESTARTS_IN_SERIES: u32 = 16;

pub(crate) async fn import_blob(
    importer: &Importer<'_>,
    entry: &ManifestEntry,
    source: BlobSource<'_>,
    logged_attempt: Option<Box<LoggedAttempt>>,
    progress: &Progress<'_>,
) -> (Result<BlobReport, Fault>, ImportDetails) {
    let ManifestEntry { index, priority, blob, .. } = entry;
    let logged = logged_attempt.as_ref().and_then(|logged_attempt| logged_attempt.disposition);
    let disposition = logged.unwrap_or(importer.disposition_of(entry));
    let mut details = ImportDetails { disposition, ..ImportDetails::default() };
    let attributes = match source.attributes {
        Ok(attributes) => attributes,
        Err(failure) => {
            details.side_failure = Some(failure.clone());
            return (Err(failure.into()), details);
        }
    };
    if source.facts.extensions.is_some() {
        // Only its first reply may show what a store holds. A failure comes up again below.
        let Importer { containers, job, store, .. } = importer;
        let _ = containers.of(&job.options, store, blob.path.container_str()).await;
    }
    let container_mode = importer.nodes.container_mode(&blob.path);
    let wanted = Wanted::new(
        importer.store,
        &blob.path,
        attributes,
        source.facts,
        container_mode,
        importer.owners,
    );
    let mut import = BlobImport {
        importer,
        index: *index,
        priority: *priority,
        blob,
        content: Cow::Borrowed(&blob.content),
        reader: source.reader,
        wanted,
        history: &entry.history,
        taken_names: RefCell::default(),
        disposition,
        logged_attempt,
        progress,
        details: RefCell::new(details),
    };
    let mut result = import.run().await;
    if let (Ok(report), Some(name)) = (&result, &import.details.borrow().name)
        && report.has_arrived()
    {
        if report.outcome != BlobOutcome::Identical {
            importer
                .job
                .reporter
                .update(|report| import.wanted.count_losses(None, &mut report.not_carried));
        }
        result = importer.hard_links.add(blob, source.facts, name).and(result);
    }
    (result, import.details.into_inner())
}

impl BlobImport<'_> {
    async fn run(&mut self) -> Result<BlobReport, Fault> {
        let Importer { job, store, claims, containers, name_locks, .. } = self.importer;
        let name = first_choice(self.blob)?;
        store.backend.check(&name, &self.wanted.listed)?;
        if !store.capabilities.named_blocks() {
            refuse_bookkeeping(name.name())?;
        }
        let mut name_guard = Some(name_locks.lock(&name).await);
        let container = containers.of(&job.options, store, name.container_str()).await?;
        if is_folder(self.blob.length, &self.wanted.listed.metadata) {
            return Box::pin(self.import_folder(&name)).await;
        }
        if self.disposition != Disposition::Overwrite && !job.options.dry_run {
            store.check_conditions(&name).await?;
        }
        if *self.content == Content::Unlisted && !job.options.dry_run {
            let shape = Shape::even_blocks(self.blob.length, true)?;
            let hashed =
                Box::pin(shape.hash(&job.workers, self.priority, &self.reader.origin)).await?;
            self.content = Cow::Owned(hashed);
        }

        // Even where a second copy is wanted, no overwrite and no repair may bring an old version back.
        let minds_namesakes = self.skips_identical()
            || (self.minds_versions()
                && (self.logged_attempt.is_some() || self.disposition == Disposition::Overwrite));
        if self.replaces_earlier() {
            self.logged_attempt = None;
        }
        let earlier = match &self.logged_attempt {
            Some(logged_attempt) => Some(Claim::new(logged_attempt.name.clone(), false)),
            None => claims.earlier(self.index, &name)?,
        };
        let mut resumed = match &earlier {
            Some(claim) => Box::pin(self.resume(claim.clone())).await?,
            None => None,
        };
        let mut taken = None;
        let mut restarts_left =
            if self.replaces_earlier() { MAX_RESTARTS_IN_SERIES } else { MAX_RESTARTS };
        loop {
            // It is looked for again if another import has just written under our name.
            if minds_namesakes
                && !matches!(resumed, Some(Decision::AlreadyDone(_)))
                && !container.seems_empty.get()
            {
                match Box::pin(self.find_namesake(&name)).await? {
                    Some(Namesake::Identical(name)) => {
                        return Ok(self.done(&Claim::new(name, false), BlobOutcome::Identical));
                    }
                    Some(Namesake::Later) => return Ok(self.left_out(BlobOutcome::Superseded)),
                    Some(Namesake::Earlier(stored)) => {
                        let claim = earlier.clone().filter(|claim| claim.name == stored.path);
                        let claim = claim.unwrap_or_else(|| Claim::new(stored.path.clone(), true));
                        resumed =
                            Some(Decision::Write(Claim { replaces: true, ..claim }, Some(stored)));
                    }
                    None => {}
                }
            }
            let decision = match resumed.take() {
                Some(decision) => decision,
                None => self.decide(&container, taken.as_ref(), minds_namesakes).await?,
            };
            let (mut claim, old) = match decision {
                Decision::Write(claim, old) => (claim, old),
                Decision::AlreadyDone(claim) => {
                    return Ok(self.done(&claim, BlobOutcome::AlreadyDone));
                }
                Decision::Skip => return Ok(self.skipped()),
                Decision::LookAgain(name) => {
                    container.seems_empty.set(false);
                    taken = Some(name);
                    continue;
                }
            };
            claims.claim(self.index, &claim)?;
            if self.disposition == Disposition::Rename {
                // The next blob of this name needs only to see the claim.
                drop(name_guard.take());
            }
            let outcome =
                if claim.replaces { BlobOutcome::Overwritten } else { BlobOutcome::Written };
            if job.options.dry_run {
                let is_in_job = claims.is_claimed_by_other(self.index, &claim.name)?;
                return Ok(match self.disposition {
                    Disposition::NoOverwrite if is_in_job => self.skipped(),
                    _ => self.done(&claim, outcome),
                });
            }
            // Once the name is on record, a run after a kill can recognise this blob.
            claims.committed().await?;
            self.details.borrow_mut().name = Some(claim.name.clone());

            let version = match self.send(&mut claim, old.as_deref()).await {
                Ok(version) => version,
                Err(SendError::Local(fault)) => return Err(fault),
                Err(SendError::Store(failed_call)) => {
                    let landed = if failed_call.may_have_landed {
                        Box::pin(self.landed(&claim.name, old.as_deref())).await?
                    } else {
                        None
                    };
                    let Some(version) = landed else {
                        match failed_call.error.kind() {
                            ErrorKind::AlreadyExists
                                if self.disposition != Disposition::Overwrite =>
                            {
                                // The write of an earlier run may have landed only now.
                                if let Some(earlier) =
                                    earlier.clone().filter(|it| it.name == claim.name)
                                {
                                    let again = Box::pin(self.resume(earlier)).await?;
                                    resumed =
                                        again.filter(|it| matches!(it, Decision::AlreadyDone(_)));
                                }
                                taken = Some(claim.name);
                            }
                            kind if is_interference(kind) && restarts_left > 0 => {
                                restarts_left -= 1
                            }
                            _ if failed_call.refuses_tags() && self.wanted.drop_tags() => {}
                            _ => return Err(failed_call.into()),
                        }
                        container.seems_empty.set(false);
                        self.logged_attempt = None;
                        continue;
                    };
                    version
                }
            };
            claims.set_committed(self.index, &version.etag)?;
            return Ok(self.done(&claim, outcome));
        }
    }

    /// The version that a write made, if it took effect though its reply was lost.
    async fn landed(
        &self,
        name: &BlobPath,
        old: Option<&BlobInfo>,
    ) -> Result<Option<Version>, Fault> {
        match self.occupant(name).await? {
            Occupant::Blob(found)
                if old.is_none_or(|old| old.version.etag != found.version.etag) =>
            {
                Ok(if self.has_our_bytes(&found).await? { Some(found.version) } else { None })
            }
            Occupant::Hidden => {
                self.importer.job.reporter.warn(Warning::LostReply { blob: name.to_string() });
                Ok(None)
            }
            _ => Ok(None),
        }
    }

    fn done(&self, claim: &Claim, outcome: BlobOutcome) -> BlobReport {
        let mut details = self.details.borrow_mut();
        details.name = Some(claim.name.clone());
        details.effect = Some(claim.effect(&self.blob.path));
        let mut report = blob_report(self.blob, &claim.name, outcome);
        report.duplicate_of = details.duplicate_of.as_ref().map(BlobPath::to_string);
        report.unverified &= self.reader.signed().is_none();
        report
    }

    fn skipped(&self) -> BlobReport {
        self.left_out(BlobOutcome::skipped("the store has a blob of this name"))
    }

    fn left_out(&self, outcome: BlobOutcome) -> BlobReport {
        let mut details = self.details.borrow_mut();
        (details.name, details.effect) = (None, Some(Effect::Skipped));
        blob_report(self.blob, &self.blob.path, outcome)
    }
}

/// Whether the error is what another writer to the same name would cause.
fn is_interference(kind: ErrorKind) -> bool {
    matches!(
        kind,
        ErrorKind::ConditionFailed
            | ErrorKind::InvalidBlockList
            | ErrorKind::BlockIdLength
            | ErrorKind::NotFound
            | ErrorKind::WrongBlobKind
    )
}
