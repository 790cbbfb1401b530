//! Random shipments with a spare, and random sittings with copies, whose jobs are disturbed.

use std::collections::BTreeMap;

use transfer_engine::{
    Disposal, DriveSet, Prepare, RepairShipment, Seal, SealOptions, Spare, Verify,
};

use crate::World;
use crate::disturb::Ending;
use crate::play::{Play, each_seed};

impl Play {
    fn shipped(&self, drive: &str) -> BTreeMap<String, Vec<u8>> {
        let mut files = self.world.files(drive);
        files.retain(|path, _| !path.starts_with(".drivelift") && !path.contains("/replaced/"));
        files
    }

    /// Whatever has happened to it, a spare has all that it claims.
    fn check_spare(&mut self) {
        let Ok(spare) = Spare::open(self.world.path("spare")) else { return };
        let claimed = spare.report();
        let ending = self.run(false, |_, options| Ok(Verify::of_spare(spare).run(options)));
        assert_eq!(ending.report.unwrap().spare, Some(claimed), "{:?}", ending.news);
    }

    fn fill(&mut self, number: usize, folds: bool) {
        let prepare = move |world: &World, options| {
            let drives =
                DriveSet::new([world.path(&format!("d{number}"))]).shipment(world.path("shipment"));
            let drives = if folds { drives.spare(world.path("spare")) } else { drives };
            let source = world.source(&format!("s{number}"), &format!("box/{number}"));
            Ok(Prepare::new([source], drives).run(options))
        };
        let ending = self.until_done(prepare, |play, _| play.check_spare());
        assert!(
            ending.code == Some(0) || ending.news.last().unwrap().contains("folded again"),
            "{:?}",
            ending.news
        );
    }

    fn fold(&mut self, number: usize) -> Ending {
        let seal = move |world: &World, options| {
            let job = Seal::new([world.drive(&format!("d{number}"))?], SealOptions::default());
            Ok(job.spare(world.path("spare")).run(options))
        };
        self.until_done(seal, |play, _| play.check_spare())
    }

    /// Spoils a sector of one of a folder's files.
    fn spoil(&mut self, folder: &str) {
        let files = self.world.files(folder).into_iter().filter(|(_, bytes)| !bytes.is_empty());
        if let Some((path, bytes)) = self.random.choice(Vec::from_iter(files)) {
            self.world.rot(&format!("{folder}/{path}"), self.random.usize(..bytes.len()));
        }
    }

    fn rebuild(
        &mut self,
        lost: usize,
        mut others: Vec<usize>,
        original: &BTreeMap<String, Vec<u8>>,
    ) {
        self.random.shuffle(&mut others);
        let at_once = self.random.usize(1..=others.len());
        let is_named = self.random.bool();
        let mut code = None;
        for given in others.chunks(at_once) {
            let repair = |world: &World, options| {
                let drives = given.iter().map(|number| world.drive(&format!("d{number}")));
                let spare = Spare::open(world.path("spare"))?;
                let job = RepairShipment::new(
                    spare,
                    drives.collect::<Result<Vec<_>, _>>()?,
                    world.path("new"),
                );
                Ok(if is_named { job.lost(lost as u32) } else { job }.run(options))
            };
            let check = |play: &mut Self, ending: &Ending| {
                for (path, bytes) in play.shipped("new") {
                    // A kill may cut a file off, as it may in any job.
                    assert!(original[&path].starts_with(&bytes), "{path} is wrong");
                }
                assert!(ending.code != Some(0) || play.shipped("new") == *original);
            };
            self.world.make_folder("new");
            code = self.until_done(repair, check).code;
        }
        assert_eq!(code, Some(0), "drive {lost}");
        self.world.remove("new");
    }
}

#[test]
fn each_drive_of_a_random_shipment_is_rebuilt_byte_for_byte() {
    each_seed(6, |play| {
        let mut numbers = Vec::from_iter(1..=play.random.usize(2..=6));
        for &number in &numbers {
            for _ in 0..play.random.u32(1..6) {
                play.write_file(&format!("s{number}"));
            }
            let folds = play.random.bool();
            play.fill(number, folds);
        }
        for _ in 0..play.random.u32(..3) {
            let (number, folds) = (play.random.usize(1..=numbers.len()), play.random.bool());
            play.write_file(&format!("s{number}"));
            play.fill(number, folds);
            if play.random.bool() {
                play.world.remove_if_there(&format!("d{number}/DriveManifest.files/replaced"));
            }
        }
        play.random.shuffle(&mut numbers);
        let mut code = None;
        // A file that has left a drive takes a second round.
        for &number in numbers.iter().chain(&numbers) {
            code = play.fold(number).code;
        }
        assert_eq!(code, Some(0));

        let originals =
            BTreeMap::from_iter(numbers.iter().map(|&it| (it, play.shipped(&format!("d{it}")))));
        for _ in 0..3 {
            play.spoil("spare/DriveSpare.files");
        }
        for number in &numbers {
            play.spoil(&format!("d{number}/box"));
        }
        for (&lost, original) in &originals {
            play.rebuild(
                lost,
                Vec::from_iter(numbers.iter().copied().filter(|&it| it != lost)),
                original,
            );
        }
    });
}

#[test]
fn a_copy_that_is_called_good_is_whole_and_the_same_command_completes_the_rest() {
    const DISKS: [&str; 3] = ["a", "b", "c"];
    let check = |play: &mut Play, ending: &Ending| {
        let Some(report) = ending.report.as_ref().filter(|_| ending.code.is_some()) else { return };
        for copy in report.copies.iter().filter(|copy| copy.good) {
            let disk = copy.drive.path.as_ref().unwrap().file_name().unwrap().to_str().unwrap();
            play.run(false, |world, options| Ok(Verify::new(world.drive(disk)?).run(options)))
                .exits(0);
            play.world.check_sums(disk);
            assert!(
                !report.is_success()
                    || play.world.files(&format!("{disk}/box")) == play.world.files("src"),
                "{disk}"
            );
        }
        assert!(!report.is_success() || report.copies.len() == DISKS.len());
    };
    each_seed(6, |play| {
        play.world.write("src/stays", "so that the source is never taken for erased");
        let has_file = play.random.bool();
        for _ in 0..5 {
            for _ in 0..play.random.u32(..4) {
                play.write_file("src");
            }
            if let Some(name) =
                play.random.choice(play.world.files("src").into_keys()).filter(|it| it != "stays")
            {
                play.world.remove(&format!("src/{name}"));
            }
            let (mut disks, disposal) =
                (DISKS, [Disposal::SetAside, Disposal::Delete][play.random.usize(..2)]);
            play.random.shuffle(&mut disks);
            let prepare = |world: &World, options| {
                let drives = DriveSet::new([world.path(disks[0])])
                    .copy(world.path(disks[1]))
                    .copy(world.path(disks[2]));
                let drives =
                    if has_file { drives.shipment(world.path("shipment")) } else { drives };
                Ok(Prepare::new([world.source("src", "box")], drives).prune(disposal).run(options))
            };
            play.until_done(prepare, check).exits(0);
        }
    });
}
