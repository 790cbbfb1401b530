//! An order for Microsoft's service.

use serde_json::Value;

use crate::support::*;

fn with_drives(count: u64) -> World {
    let world = World::local();
    for number in 1..=count {
        world.write(&format!("src/{number}"), "a");
        world.ok(&format!(
            "prepare src --drive d{number} --drive-id S\"{number} --shipment record --no-seal"
        ));
    }
    world
}

#[test]
fn an_order_names_each_disk_and_its_manifest_and_marks_the_rest() {
    let world = with_drives(2);
    let run =
        world.run_plain("inspect d1 d2 --azure-order").exits(0).says("has been sent to Microsoft");
    let order: Value = serde_json::from_str(&run.stdout).unwrap();
    assert_eq!(world.ok("inspect d1 d2 --azure-order").summary()["order"], order);
    assert_eq!(order["properties"]["transferType"], "ImportToAzure");
    let disks = order["properties"]["details"]["importDiskDetailsCollection"].as_object().unwrap();
    assert_eq!(disks.len(), 2);
    let md5 = manifest_core::Md5::of(&world.read("d2/DriveManifest.xml")).to_string();
    let disk = &disks["S\"2"];
    assert!(disk["manifestFile"] == "\\DriveManifest.xml" && disk["manifestHash"] == md5);
    assert!(
        [&disk["bitLockerKey"], &order["location"]]
            .iter()
            .all(|it| it.as_str().unwrap().starts_with("FILL IN"))
    );

    world.run("inspect d1 d2").exits(2).says("--azure-order");
    world.run("inspect d1 d1 --azure-order").exits(2).says("two of the drives have the id");
    world.replace_text("d2/DriveManifest.xml", "<Length>1<", "<Length>2<");
    assert_eq!(world.run_plain("inspect d1 d2 --azure-order").exits(1).stdout, "");
}

#[test]
fn one_order_takes_ten_disks() {
    let world = with_drives(11);
    assert!(!world.ok("validate d10 --for import").mentions("too-many-disks"));
    world.ok("validate d11 --for import").says("too-many-disks");
    world
        .run_plain("validate d1 --for import")
        .exits(0)
        .says("Not checked: that it is a bare SATA disk with NTFS");
    let all = Vec::from_iter((1..=11).map(|number| format!("d{number}"))).join(" ");
    world.run(&format!("inspect {all} --azure-order")).exits(2).says("takes 10 disks");
}
