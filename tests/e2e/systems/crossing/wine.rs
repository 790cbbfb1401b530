//! Drive letters and network shares, which Wine makes of links in its folder `dosdevices`.

use std::path::Path;

use super::System::Other;
use super::with_sources;
use crate::support::*;

fn attach(world: &World, folder: &str, device: &str) {
    let link = Path::new(&setting("WINE_PREFIX")).join("dosdevices").join(device);
    world.make_folder(folder);
    std::fs::create_dir_all(link.parent().unwrap()).unwrap();
    let _ = std::fs::remove_file(&link);
    std::os::unix::fs::symlink(world.path(folder), link).unwrap();
}

#[test]
#[ignore = "needs `cargo xtask cross`"]
fn a_letter_means_the_root_of_its_drive_which_gets_an_id_of_its_own() {
    let world = with_sources();
    // `cargo xtask cross` has made this an empty drive.
    let disk = Path::new(&setting("WINE_PREFIX")).join("drive_p");
    std::os::unix::fs::symlink(disk, world.path("disk")).unwrap();
    world.make_folder("disk/current");
    for drive in ["--drive P:", r"--drive p:\", "--drive=P:"] {
        // Windows takes `P:` alone for the current folder, when that is on the drive.
        let mut command = world.command(setting("OTHER_SYSTEM"));
        command.current_dir(world.path("disk/current")).args(["prepare", "--json", "--to", "box"]);
        command.arg(format!("Z:{}", world.real_path("src"))).args(drive.split(' '));
        let summary = Running::start(command).wait().exits(0).summary();
        assert_eq!(summary["drives"][0]["path"], r"P:\");
        assert_eq!(summary["drives"][0]["id"], "1A2B3C4D");
    }
    assert_eq!(world.ok("verify disk").count("blobs"), 43);
    world.ok_on(Other, "verify P:");
}

#[test]
#[ignore = "needs `cargo xtask cross`"]
fn a_share_can_be_a_source_a_drive_and_a_store() {
    let world = with_sources();
    attach(&world, "nas", "unc/nas/share");
    world.rename("src", "nas/src");
    world.ok_on(Other, r"prepare \\nas\share\src --drive \\nas\share\drive --to box --seal");
    world.ok_on(Other, r"import \\nas\share\drive \\nas\share\store");
    world.assert_same_files("nas/src", "nas/store/box");
}

#[test]
#[ignore = "needs `cargo xtask cross`"]
fn microsofts_tutorial_works_as_it_is_written() {
    let world = with_sources();
    attach(&world, "src", "q:");
    let key = ["123456"; 8].join("-");
    let line = format!(
        r"PrepImport /j:JournalTest.jrn /id:session#1 /t:Q /bk:{key} /srcdir:Q:\ /dstdir:BOX/ /blobtype:BlockBlob /skipwrite"
    );
    assert!(
        !world.tool(setting("OTHER_SYSTEM"), &line).exits(0).says(r"--drive Q:\").mentions(&key)
    );
    assert_eq!(world.ok("verify src").count("blobs"), 43);
}
