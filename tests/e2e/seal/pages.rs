//! The drive's report, and the receipts of `verify` and `import`.

use super::*;

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn the_report_says_what_the_drive_holds_and_names_stay_text() {
    let world = World::local();
    world.write("drive/<img src=x onerror=\"alert(1)\">/a", "12345");
    for n in 0..300 {
        world.write(&format!("drive/{}{n}/file", "&".repeat(200)), "x");
    }
    world.make_key("ann", "");
    let texts = "--drive-id <b>7 --from <b>Ann --note <script>x";
    let run = world.ok(&format!("prepare --in-place --drive drive --to box {texts} --sign ann"));
    let (page, drive) = (world.text("drive/DriveReport.html"), &run.summary()["drives"][0]);
    let key = drive["seal"]["key"].as_str().unwrap().replace('/', "&#x2F;");
    let md5 = drive["manifest_md5"].as_str().unwrap();
    for fact in [
        "&lt;b&gt;7",
        md5,
        &key,
        "301 files",
        "<title>Files from &lt;b&gt;Ann",
        "3%",
        "&lt;img",
        "All smaller",
        "ssh-keygen -Y",
    ] {
        assert!(page.contains(fact), "no {fact} in {page}");
    }
    for outside in ["<img", "<b>", "<script", "://", "url(", &world.path("").display().to_string()]
    {
        assert!(!page.contains(outside), "{outside} in {page}");
    }
    assert!(page.len() < 64 << 10);
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn the_reports_links_and_commands_work_for_somebody_without_drivelift() {
    let world = World::local();
    world.write("src/day 1/#a?", "a");
    world.write("src/day 2/b", "b");
    world.ok(&format!("{PREPARE} --from Ann --note Enjoy"));
    world.ok(PREPARE);
    let page = world.text("drive/DriveReport.html");
    let (for_everybody, _) = page.split_once("Technical details").unwrap();
    let (_, for_everybody) = for_everybody.split_once("</style>").unwrap();
    assert!(for_everybody.contains("Files from Ann") && for_everybody.contains("Enjoy"));
    assert!(!for_everybody.contains("blob") && !for_everybody.contains("parity"));
    let decoded = |text: &str| text.replace("&amp;", "&");
    let links = Vec::from_iter(
        page.split("href=\"").skip(1).map(|rest| decoded(rest.split('"').next().unwrap())),
    );
    assert_eq!(links.len(), 3);
    assert!(
        links
            .iter()
            .all(|link| world.path(&format!("drive/{}", link.replace("%20", " "))).is_dir()),
        "{links:?}"
    );

    let check = |system: &str| {
        let (_, rest) = page.split_once(&format!("<pre id=\"{system}\">")).unwrap();
        world.shell(&format!("cd drive; {} || true", decoded(rest.split_once("</pre>").unwrap().0)))
    };
    assert_eq!([check("linux"), check("macos")], ["All files are intact\n"; 2]);
    world.rot("drive/BOX/day 2/b", 0);
    for said in [check("linux"), check("macos")] {
        assert_eq!(said, format!("{}/day 2/b: FAILED\n", world.container));
    }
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
