//! The drive's report, and the receipts of `verify` and `import`.

use super::*;

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn the_report_says_what_the_drive_holds_and_names_stay_text() {
    let world = World::local();
    world.write("src/<img src=x onerror=\"alert(1)\">/a", "12345");
    for n in 0..300 {
        world.write(&format!("src/{}{n}/file", "&".repeat(200)), "x");
    }
    world.make_key("ann", "");
    let run = world.ok(&format!("{PREPARE} --drive-id <b>7 --seal --sign ann"));
    let (page, drive) = (world.text("drive/DriveReport.html"), &run.summary()["drives"][0]);
    let key = drive["seal"]["key"].as_str().unwrap().replace('/', "&#x2F;");
    let md5 = drive["manifest_md5"].as_str().unwrap();
    for fact in
        ["&lt;b&gt;7", md5, &key, "301 blobs", "3%", "&lt;img", "All smaller", "ssh-keygen -Y"]
    {
        assert!(page.contains(fact), "no {fact} in {page}");
    }
    for outside in
        ["<img", "<b>", "<script", "href=", "url(", &world.path("").display().to_string()]
    {
        assert!(!page.contains(outside), "{outside} in {page}");
    }
    assert!(page.len() < 64 << 10);
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn a_receipt_shows_the_outcome_and_where_the_damage_lies() {
    let world = World::local();
    world.write("src/long", random_bytes(1, 16 * MIB));
    world.ok(&format!("{PREPARE} --seal"));
    let receipt = |line: &str, code| {
        world.run(&format!("{line} --report receipt.html")).exits(code);
        world.text("receipt.html")
    };
    // The cells of the map that have a sign, less the one of the legend.
    let cells = |page: &str, sign: &str| {
        let cells = page.lines().filter(|line| line.starts_with("<rect")).enumerate();
        Vec::from_iter(cells.filter(|(_, line)| line.contains(sign)).map(|(index, _)| index))
    };
    assert!(receipt("verify drive", 0).contains("Everything is in order."));
    world.spoil("drive/BOX/long", 5 * MIB, 1);
    let page = receipt("verify drive", 1);
    assert!(page.contains("can heal all of it") && cells(&page, "+<") == Vec::from_iter(100..200));
    assert!(receipt("import drive STORE", 0).contains("after the seal healed"));
    world.spoil("drive/BOX/long", 12 * MIB, 4 * MIB);
    let page = receipt("import drive other", 1);
    assert!(page.contains("Keep your other copy") && cells(&page, "×<").ends_with(&[398, 399]));
    world.make_key("ann", "");
    assert!(receipt("verify drive --trust ann.allowed", 1).contains("is not trusted"));
}

#[test]
fn a_receipt_replaces_nothing_but_a_receipt() {
    let world = World::local();
    world.write("src/a", "data");
    world.ok(&format!("{PREPARE} --seal"));
    let before = world.files(".");
    for path in
        ["src/a", "drive/BOX/a", "drive/DriveReport.html", "drive/SHA256SUMS.sig", "no/such"]
    {
        for line in ["verify drive", "import drive STORE"] {
            world.run(&format!("{line} --report {path}")).exits(2);
        }
    }
    world.run("import drive STORE --report both --log both").exits(2);
    world.ok("import drive STORE --report new.html --dry-run");
    assert!(world.files(".") == before);
}
