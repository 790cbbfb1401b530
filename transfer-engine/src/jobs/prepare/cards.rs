//! Refuses a camera's card whose names clash with other bytes.
//!
//! A camera starts its names afresh on each card, and after each wipe. Taken as newer versions, the
//! clips would push earlier ones off the manifest. Renamed one by one, they would no longer pair with
//! their sidecars. So such a card needs a folder of its own.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::path::Path;

use super::inventory::{Inventory, Line, What};
use super::item::Items;
use super::open_source::OpenSource;
use crate::api::{Fault, JobError};
use crate::drive::read::md5_of;

pub(super) async fn refuse_clashing_cards(
    items: &Items<'_>,
    inventory: &mut Inventory,
) -> Result<(), JobError> {
    let Items { job, sources, .. } = *items;

    let mut by_destination: HashMap<_, Vec<_>> = HashMap::new();
    for (index, card) in sources.iter().enumerate().filter(|(_, source)| source.is_card) {
        by_destination.entry(card.destination.folder()).or_default().push(index);
    }
    if by_destination.is_empty() {
        return Ok(());
    }
    for line in inventory.lines()?.take_while(|_| !job.reporter.is_halted()) {
        let Line { source: index, path, what: What::File(stamp) } = line? else { continue };
        if !sources[index].is_card {
            continue;
        }
        let (card, file) = (&sources[index], Path::new(&path));
        let earlier_cards =
            by_destination[&card.destination.folder()].iter().take_while(|&&other| other < index);
        for other in earlier_cards.map(|&other| &sources[other]) {
            if have_other_bytes(&card.path_of(file), &other.path_of(file)).unwrap_or(false) {
                return Err(refusal(items, card, file, &other.root.display().to_string())?);
            }
        }
        let clashes = async {
            let item = items.item(index, file, stamp).await?;
            items
                .filler
                .namesakes
                .lists_only_other_bytes(&job.workers, &items.filler.drives, &item)
                .await
        };
        // A file that cannot be read fails later, by itself.
        if items.filler.drives.has_history() && clashes.await.unwrap_or(false) {
            return Err(refusal(items, card, file, "the drive")?);
        }
    }
    Ok(())
}

fn have_other_bytes(first: &Path, second: &Path) -> io::Result<bool> {
    let (first_found, second_found) = (first.metadata()?, second.metadata()?);
    if !second_found.is_file() {
        return Ok(false);
    }
    Ok(first_found.len() != second_found.len()
        || md5_of(File::open(first)?)? != md5_of(File::open(second)?)?)
}

fn refusal(
    items: &Items<'_>,
    card: &OpenSource,
    file: &Path,
    holder: &str,
) -> Result<JobError, Fault> {
    let mut number = 2;
    let free_destination = loop {
        let folder = format!("{}card-{number}", card.destination.folder());
        if !items.filler.drives.has_blob_under(&folder)? {
            break folder;
        }
        number += 1;
    };
    Ok(JobError::CardClash {
        card: card.root.clone(),
        holder: holder.to_owned(),
        file: file.to_owned(),
        free_destination,
    })
}
