//! The commands that run a job of the engine: from flags to builders.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use etcetera::BaseStrategy;
use manifest_core::{BlobKind, Code};
use transfer_engine::backend::BlobBackend;
use transfer_engine::base::disk::{future_path, real_path};
use transfer_engine::{
    Destination, Drive, DriveSet, Export, Filter, Import, Interrupt, JobError, JobOptions, List,
    LogDetail, NamedBlocks, Prepare, Remove, RepairDrive, RepairImport, RepairShipment, Report,
    Seal, Source, Spare, Status, StopReason, Verify,
};

use crate::args::{
    BlobType, DriveSetArgs, ExportArgs, ImportArgs, JobArgs, ListArgs, PrepareArgs, RemoveArgs,
    RepairDriveArgs, RepairImportArgs, RepairShipmentArgs, RunArgs, SealArgs, StatusArgs,
    StoreArgs, VerifyArgs,
};
use crate::disposal;
use crate::dock::wait_for_disk;
use crate::output::{Console, Exit, Task};
use crate::paths::require_folder;
use crate::signals::on_signal;
use crate::stores::{Access, StoreRequest, credential_to_embed};

/// Calls a builder's method only if there is a value for it.
trait With: Sized {
    fn with<T>(self, value: Option<T>, set: impl FnOnce(Self, T) -> Self) -> Self {
        match value {
            Some(value) => set(self, value),
            None => self,
        }
    }
}

impl<B> With for B {}

pub async fn prepare(mut args: PrepareArgs, console: &Arc<Console>) -> Result<Exit> {
    let prune = args.prune.then(|| disposal::choose(&args.disposal, &args.job.run)).transpose()?;
    let mut sources = match &args.dataset {
        Some(dataset) => read_dataset(dataset, args.dataset_encoding.as_deref())?,
        None => Vec::new(),
    };
    ensure!(args.name.is_none() || args.sources.len() == 1, "--name takes exactly one source");
    if args.to.is_none() && args.dataset.is_none() {
        let to = destination_named_after(&args.sources)?;
        console.set_chosen_container(to.container().clone());
        args.to = Some(to);
    }
    if let Some(to) = &args.to {
        for path in &args.sources {
            sources.push(Source::new(path, to.clone()).with(args.name.as_ref(), Source::named));
        }
    }

    let mut destinations =
        args.to.iter().chain(sources.iter().map(Source::destination)).map(Destination::container);
    let only_container =
        destinations.next().filter(|first| destinations.all(|other| other == *first));
    let credential = match args.credential {
        None if args.embed_credential => Some(credential_to_embed(only_container)?),
        given => given,
    };
    let drives = drive_set(&args.drives)?.with(credential, DriveSet::credential);

    let job = match args.to {
        Some(to) if args.in_place && sources.is_empty() => Prepare::in_place(drives, to),
        _ if args.in_place => Prepare::sources_in_place(sources, drives),
        _ => Prepare::new(sources, drives),
    };
    let kind = match args.blob_type {
        BlobType::Auto => None,
        BlobType::Block => Some(BlobKind::Block),
        BlobType::Page => Some(BlobKind::Page),
    };
    let mut job = job
        .with(kind, Prepare::blob_kind)
        .with(args.disposition, Prepare::disposition)
        .with(args.metadata, Prepare::metadata_file)
        .with(args.properties, Prepare::properties_file)
        .with(args.files_from, Prepare::files_from)
        .with(prune, Prepare::prune)
        .since(earlier_drives(&args.since)?)
        .follow_links(args.follow_links)
        .content_md5(args.content_md5)
        .preserve_mtime(args.preserve_mtime);
    for list in args.expect {
        job = job.expect(list);
    }
    if args.no_expect {
        job = job.no_expect();
    }
    let task = if args.in_place { Task::ListInPlace } else { Task::Prepare };
    let options = options(&args.job, None, task, console)?;
    after_filling(&job.run(options).await?, &args.drives, &args.job, console).await
}

pub async fn remove(args: RemoveArgs, console: &Arc<Console>) -> Result<Exit> {
    let filter = Filter::new(&args.patterns, &args.exclude)?.ignore_case(args.ignore_case);
    let job = Remove::new(args.drive, filter)
        .disposal(disposal::choose(&args.disposal, &args.run)?)
        .with(args.shipment, Remove::shipment)
        .with(args.sign, Remove::sign);
    Ok(Exit::of(&job.run(run_options(&args.run, Task::Remove, console)?).await?))
}

pub async fn list(args: ListArgs, console: &Arc<Console>) -> Result<Exit> {
    let store = store(&args.store, Access::Read, &[], &args.link).open(console)?;
    let options = with_link(base_options(false, Task::List, console)?, &args.link);
    let job = List::new(store).select(args.selectors);
    Ok(Exit::of(&job.run(options.filter(args.filters.filter()?)).await?))
}

pub async fn status(mut args: StatusArgs, console: &Arc<Console>) -> Result<Exit> {
    let spare = take_spare(&mut args.paths)?;
    let is_drive = |path: &&PathBuf| {
        path.is_dir()
            || path.extension().is_some_and(|it| {
                it.eq_ignore_ascii_case("xml") || it.eq_ignore_ascii_case("manifest")
            })
    };
    let (drives, files): (Vec<_>, Vec<_>) = args.paths.iter().partition(is_drive);
    let drives = drives.into_iter().map(Drive::open).collect::<Result<Vec<_>, _>>()?;
    let task =
        Task::Status { has_store: args.store.is_some(), has_source: !args.source.is_empty() };
    let store = store_to_compare(args.store, &drives, &args.link, console)?;
    let job = Status::new(drives).with(store, Status::store).with(args.report, Status::report);
    let job = job.with(spare, Status::spare).with(args.min_copies, Status::min_copies);
    let job = files.into_iter().fold(job, Status::shipment);
    let job = args.source.into_iter().fold(job, Status::source);
    let options = options(&args.job, Some(&args.link), task, console)?;
    Ok(Exit::of(&job.run(options).await?))
}

pub async fn seal(args: SealArgs, console: &Arc<Console>) -> Result<Exit> {
    if let Some(folder) = &args.spare {
        require_folder(folder, "a spare is the folder where a disk is mounted")?;
    }
    let job = Seal::new(args.manifest.open_all(&args.drives)?, args.seal.options())
        .with(args.spare, Seal::spare)
        .accept_manifest(args.accept_manifest);
    Ok(Exit::of(&job.run(run_options(&args.run, Task::Seal, console)?).await?))
}

pub async fn verify(mut args: VerifyArgs, console: &Arc<Console>) -> Result<Exit> {
    let spare = take_spare(&mut args.drives)?;
    let mut drives = args.manifest.open_all(&args.drives)?;
    let task = Task::verify(&args);
    let store = store_to_compare(args.store, &drives, &args.link, console)?;
    let job = spare
        .map_or_else(|| Verify::new(drives.remove(0)), Verify::of_spare)
        .and_drives(drives)
        .with(store, Verify::store)
        .with(args.log, Verify::log)
        .with(args.proof.trust, Verify::trust)
        .with(args.proof.report, Verify::report)
        .owners(args.owners)
        .allow_cache(args.allow_cache);
    let options = options(&args.job, Some(&args.link), task, console)?;
    Ok(Exit::of(&job.run(options).await?))
}

pub async fn import(args: ImportArgs, console: &Arc<Console>) -> Result<Exit> {
    let drives = args.manifest.open_all(&args.drives)?;
    let request = store(&args.store, Access::Write(&args.storage), &drives, &args.link);
    let mut store = request.open(console)?;
    if args.delta && !store.capabilities().named_blocks() {
        store = Arc::new(NamedBlocks::new(store));
    }
    console.set_store(store.address());
    if let Some(folder) = &args.state_dir {
        require_folder(folder, "--state-dir takes a folder")?;
    }
    let task = Task::import(&args);
    let detail = if args.verbose_log { LogDetail::Verbose } else { LogDetail::Errors };
    let job = Import::new(drives, store)
        .state_dir(args.state_dir.map_or_else(default_state_dir, Ok)?)
        .with(args.disposition, Import::disposition)
        .owners(args.owners)
        .prune(args.prune)
        .skip_identical(!args.no_skip_identical)
        .with(args.proof.trust, Import::trust)
        .with(args.proof.report, Import::report)
        .with(args.log, |job, log| job.log(log, detail));
    let options = options(&args.job, Some(&args.link), task, console)?;
    Ok(Exit::of(&job.run(options).await?))
}

pub async fn export(args: ExportArgs, console: &Arc<Console>) -> Result<Exit> {
    let store = store(&args.store, Access::Read, &[], &args.link).open(console)?;
    for drive in args.drives.folders() {
        let drive = future_path(drive);
        ensure!(
            !drive.starts_with(store.address()),
            "the drive {} lies inside the store",
            drive.display()
        );
    }
    let mut job = Export::new(store, drive_set(&args.drives)?)
        .since(earlier_drives(&args.since)?)
        .with(args.disposition, Export::disposition)
        .select(args.selectors)
        .preserve_mtime(args.preserve_mtime);
    if let Some(list) = args.blob_list {
        job = job.select_list(list)?;
    }
    let options = options(&args.job, Some(&args.link), Task::Export, console)?;
    after_filling(&job.run(options).await?, &args.drives, &args.job, console).await
}

pub async fn repair_drive(args: RepairDriveArgs, console: &Arc<Console>) -> Result<Exit> {
    let drive = args.manifest.open(&args.drive)?;
    let job = match store_to_compare(args.store, std::slice::from_ref(&drive), &args.link, console)?
    {
        Some(store) => RepairDrive::from_store(drive, store),
        None if args.source.is_empty() => RepairDrive::from_seal(drive),
        None => RepairDrive::from_sources(drive, args.source),
    };
    let task = Task::RepairDrive { is_by_log: args.log.is_some() };
    let job = job.with(args.log, RepairDrive::log).with(args.path_map, RepairDrive::path_map);
    let options = options(&args.job, Some(&args.link), task, console)?;
    Ok(Exit::of(&job.run(options).await?))
}

pub async fn repair_import(args: RepairImportArgs, console: &Arc<Console>) -> Result<Exit> {
    let drives = [Drive::open(&args.manifest)?];
    let request = store(&args.store, Access::Write(&args.storage), &drives, &args.link);
    let (store, [manifest]) = (request.open(console)?, drives);
    console.set_store(store.address());
    let job = RepairImport::new(store, manifest, args.log, args.source)
        .owners(args.owners)
        .with(args.path_map, RepairImport::path_map);
    let options = options(&args.job, Some(&args.link), Task::RepairImport, console)?;
    Ok(Exit::of(&job.run(options).await?))
}

pub async fn repair_shipment(args: RepairShipmentArgs, console: &Arc<Console>) -> Result<Exit> {
    require_folder(&args.onto, "--onto takes the folder where a disk is mounted")?;
    let drives = args.drives.iter().map(Drive::open).collect::<Result<Vec<_>, _>>()?;
    let job = RepairShipment::new(Spare::open(&args.spare)?, drives, args.onto);
    let job = args.lost.into_iter().fold(job, RepairShipment::lost);
    Ok(Exit::of(&job.run(run_options(&args.run, Task::RepairShipment, console)?).await?))
}

/// Takes the spare out of some paths, if one is among them.
fn take_spare(paths: &mut Vec<PathBuf>) -> Result<Option<Spare>> {
    match &Vec::from_iter(paths.extract_if(.., |path| Spare::is_at(path)))[..] {
        [] => Ok(None),
        [only] => Ok(Some(Spare::open(only)?)),
        [first, second, ..] => bail!(
            "{} and {} are both spares; give one at a time",
            first.display(),
            second.display()
        ),
    }
}

/// Offers to wait for the next disk of a shipment.
async fn after_filling(
    report: &Report,
    drives: &DriveSetArgs,
    job: &JobArgs,
    console: &Console,
) -> Result<Exit> {
    let is_full =
        report.stopped.as_ref().is_some_and(|stop| stop.reason == StopReason::OutOfDrives);
    if is_full
        && drives.shipment.is_some()
        && !job.run.dry_run
        && console.is_interactive()
        && wait_for_disk(report).await?
    {
        return Ok(Exit::Again);
    }
    Ok(Exit::of(report))
}

fn destination_named_after(sources: &[PathBuf]) -> Result<Destination> {
    const WAY_OUT: &str = "name a container, as in --to photos";
    let [source] = sources else { bail!("several sources give no one name; {WAY_OUT}") };
    let real = real_path(source)
        .with_context(|| format!("cannot read the source {}", source.display()))?;
    ensure!(real.is_dir(), "{} is no folder, so it gives no name; {WAY_OUT}", source.display());
    // The name that was typed comes first, since it may be a link's. `.` has none.
    let name = source.file_name().or(real.file_name());
    let name = name.with_context(|| format!("{} has no name; {WAY_OUT}", source.display()))?;
    Ok(Destination::named_after(&name.to_string_lossy()))
}

fn read_dataset(path: &Path, code_page: Option<&str>) -> Result<Vec<Source>, JobError> {
    let mut sources = Source::from_dataset(path, code_page);
    if let (Err(JobError::Invalid { problems, .. }), None) = (&mut sources, code_page) {
        for problem in problems.iter_mut().filter(|problem| problem.code == Code::Encoding) {
            problem.message += ", or name its code page, as in --dataset-encoding windows-1252";
        }
    }
    sources
}

fn drive_set(args: &DriveSetArgs) -> Result<DriveSet> {
    for folder in args.folders() {
        require_folder(folder, "a drive is the folder where a disk is mounted")?;
    }
    Ok(args.drive_set())
}

fn earlier_drives(paths: &[PathBuf]) -> Result<Vec<Drive>> {
    let open = |path: &PathBuf| {
        Drive::open(path).context("--since takes an earlier drive, or its manifest")
    };
    paths.iter().map(open).collect()
}

fn store<'a>(
    address: &'a Path,
    access: Access<'a>,
    drives: &'a [Drive],
    link: &'a StoreArgs,
) -> StoreRequest<'a> {
    StoreRequest { address, access, drives, cloud: &link.cloud }
}

fn store_to_compare(
    address: Option<PathBuf>,
    drives: &[Drive],
    link: &StoreArgs,
    console: &Arc<Console>,
) -> Result<Option<Arc<dyn BlobBackend>>> {
    address.map(|address| store(&address, Access::Read, drives, link).open(console)).transpose()
}

fn options(
    job: &JobArgs,
    link: Option<&StoreArgs>,
    task: Task,
    console: &Arc<Console>,
) -> Result<JobOptions> {
    let filter = job.filters.filter()?;
    Ok(run_options(&job.run, task, console)?.filter(filter).with(link, with_link))
}

fn with_link(options: JobOptions, link: &StoreArgs) -> JobOptions {
    let options = options.with(link.concurrency, JobOptions::concurrency).retries(link.retries);
    options.with(link.bwlimit, JobOptions::bandwidth)
}

fn run_options(run: &RunArgs, task: Task, console: &Arc<Console>) -> Result<JobOptions> {
    Ok(base_options(run.dry_run, task, console)?.memory(run.memory).disk_type(run.disk_type))
}

fn base_options(is_dry_run: bool, task: Task, console: &Arc<Console>) -> Result<JobOptions> {
    let interrupt = Interrupt::default();
    let options = JobOptions::default()
        .dry_run(is_dry_run)
        .interrupt(interrupt.clone())
        .on_event(console.observer(is_dry_run, task, interrupt.clone()));
    on_signal(console.clone(), move || interrupt.trigger())?;
    Ok(options)
}

fn default_state_dir() -> Result<PathBuf> {
    let folders = etcetera::choose_base_strategy()
        .context("there is no home folder for the job's state; give --state-dir")?;
    if let Some(folder) = folders.state_dir() {
        return Ok(folder.join("drivelift"));
    }
    // On Windows these are the roaming profile and the local one. State belongs to one machine, but
    // an unfinished import may have left some in the first.
    let roaming = folders.data_dir().join("drivelift");
    let has_state = roaming.read_dir().is_ok_and(|mut entries| entries.next().is_some());
    Ok(if has_state { roaming } else { folders.cache_dir().join("drivelift") })
}
