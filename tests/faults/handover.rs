//! Random sittings on a drive that is a bag with histories, whose jobs are disturbed.

use transfer_engine::{Disposal, DriveSet, Prepare, ProofKind, SealOptions};

use crate::World;
use crate::play::{Play, each_seed};

/// Takes the drive as a source, which holds it to its bag and its histories.
fn check(play: &mut Play) {
    let ending = play.run(false, |world, options| {
        let next = DriveSet::new([world.path("next")]).no_seal();
        Ok(Prepare::new([world.source("drive", "box")], next).run(options))
    });
    let ending = ending.exits(0);
    assert!(!ending.news.iter().any(|it| it.contains("unchecked")), "{:?}", ending.news);
    let kinds = Vec::from_iter(ending.report.unwrap().proofs.into_iter().map(|it| it.kind));
    assert!(
        kinds.contains(&ProofKind::Bag)
            && kinds.iter().filter(|it| **it == ProofKind::History).count() == 2
    );
    play.world.remove("next");
}

#[test]
fn the_same_command_always_leaves_a_valid_bag_and_valid_histories() {
    each_seed(6, |play| {
        play.write_file("original");
        let make_card = |world: &World, options| {
            let card = DriveSet::new([world.path("src/card")]).seal(SealOptions::default().mhl());
            Ok(Prepare::new([world.source("original", "clips")], card).run(options))
        };
        play.run(false, make_card).exits(0);
        for _ in 0..5 {
            for _ in 0..play.random.u32(..4) {
                play.write_file("src");
            }
            let loose = play.world.files("src").into_keys().filter(|it| !it.starts_with("card"));
            if let Some(name) = play.random.choice(Vec::from_iter(loose)) {
                play.world.remove(&format!("src/{name}"));
            }
            let disposal = [Disposal::SetAside, Disposal::Delete][play.random.usize(..2)];
            let prepare = |world: &World, options| {
                let drive =
                    DriveSet::new([world.path("drive")]).bagit().seal(SealOptions::default().mhl());
                Ok(Prepare::new([world.source("src", "box")], drive).prune(disposal).run(options))
            };
            play.until_done(prepare, |_, _| {}).exits(0);
            check(play);
        }
    });
}
